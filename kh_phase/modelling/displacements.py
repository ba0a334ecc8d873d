"""Which atoms are anisotropic, and which need restraints for it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from ..crystal.atoms import u_cartesian
from ..crystal.composition import atomic_number
from ..crystal.structure import Structure
from ..refinement.model import Model, Restraint, SharedU
from ..refinement.parameters import U_RANGE

AMPLE_PER_PARAMETER = 6.0
"""Unique reflections for each parameter of an anisotropic model. With fewer, displacements are restrained."""
LEAST_PER_PARAMETER = 3.0
"""With fewer than this, light atoms stay isotropic."""
_LEAST_OCCUPANCY = 0.4
"""A weaker site is too poorly defined for six parameters."""
_FLATTEST = 0.04
"""The least principal value over the largest. An ellipsoid five times as long as it is thin is no real
motion."""
_ROUNDING_SIGMAS = (0.01, 0.003)
"""Å²: the σ of ISOR, at first and if that is not enough. Then the atom is made isotropic."""
ALIKE_NUMBERS = {"DELU": (0.005, 0.005), "SIMU": (0.02, 0.04, 2.0)}
"""Half of SHELXL's defaults. Unlike RIGU, these two mean the same there and in Olex2."""


def reflections_per_parameter(structure: Structure, reflections: int, radiation: str) -> float:
    is_counted = ~structure.is_hydrogen | (radiation == "neutron")
    return reflections / float(9 * structure.site_fraction[is_counted].sum() + 1)


def with_ellipsoids(model: Model, ratio: float, radiation: str, barred: Array | None = None) -> Model:
    """As anisotropic as so many reflections per parameter allow. No atom loses an ellipsoid that it has."""
    structure = model.structure
    numbers = np.array([atomic_number(name) for name in structure.elements])
    occupancy = structure.occupancy.copy()
    for shared in model.ties_of(SharedU):  # they fix their one ellipsoid together
        occupancy[list(shared.atoms)] = structure.occupancy[list(shared.atoms)].sum()
    is_wanted = (occupancy >= _LEAST_OCCUPANCY) & ((numbers > 1) | (radiation == "neutron"))
    if ratio < LEAST_PER_PARAMETER:
        is_wanted &= numbers > atomic_number("Ne")
    if barred is not None:
        is_wanted &= ~barred
    return model.made_anisotropic(is_wanted | structure.is_anisotropic)


def alike_displacements(atoms: Array) -> list[Restraint]:
    return [Restraint(tuple(atoms.tolist()), keyword, numbers) for keyword, numbers in ALIKE_NUMBERS.items()]


def principal_values(structure: Structure) -> Array:
    """(n, 3) in Å², the least first."""
    return np.linalg.eigvalsh(u_cartesian(structure.tensors, structure.cell))


def with_sound_ellipsoids(model: Model) -> Model:
    """Each atom that is not positive definite, or nearly not, is held one step more firmly to a sphere.

    Gives the same object if there is none.
    """
    structure = model.structure
    values = principal_values(structure)
    is_odd = structure.is_anisotropic & (values[:, 0] < np.maximum(_FLATTEST * values[:, 2], U_RANGE[0] / 2))
    if not is_odd.any():
        return model
    sigma = rounding_sigmas(model)
    for firmer in _ROUNDING_SIGMAS:
        is_due = is_odd & (sigma > firmer)
        if is_due.any():
            model = model.with_ties(
                [Restraint(tuple(np.flatnonzero(is_due).tolist()), "ISOR", (firmer, firmer))]
            )
        is_odd = is_odd & ~is_due
    if not is_odd.any():
        return model
    model = model.made_anisotropic(structure.is_anisotropic & ~is_odd)
    u_iso = np.where(model.structure.is_anisotropic, structure.u_iso, np.maximum(structure.u_iso, U_RANGE[0]))
    return replace(model, structure=replace(model.structure, u_iso=u_iso))


def rounding_sigmas(model: Model) -> Array:
    """(n,): the σ of each atom's firmest ISOR restraint, or infinity."""
    sigma = np.full(len(model.structure), np.inf)
    for restraint in model.ties_of(Restraint):
        if restraint.keyword == "ISOR":
            atoms = list(model.atoms_under(restraint))
            sigma[atoms] = np.minimum(sigma[atoms], restraint.numbers[0])
    return sigma
