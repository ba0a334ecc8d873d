"""RDKit, which is an extra and slow to import."""

from __future__ import annotations

from typing import Any

from ...errors import InputError


def rdkit_chem() -> Any:
    """The module rdkit.Chem, with its own messages switched off."""
    try:
        from rdkit import Chem, RDLogger
    except ImportError:
        raise InputError(
            "a molecule needs RDKit", 'Install it with: pip install "kh-phase[molecule]"'
        ) from None
    RDLogger.DisableLog("rdApp.*")
    return Chem
