"""Rendering a template with escaping on, so that a user's text stays text."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...version import VERSION

if TYPE_CHECKING:
    import jinja2

_TEMPLATES = Path(__file__).parent / "templates"
_CACHE = Path(__file__).parent / "__pycache__"


@cache
def _environment() -> jinja2.Environment:
    import jinja2  # only commands that write a page pay for the import

    class OptionalCache(jinja2.FileSystemBytecodeCache):
        """Compiling the templates takes longer than filling them. A read-only install does without."""

        def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
            with suppress(OSError):
                super().dump_bytecode(bucket)

    has_cache = os.access(_CACHE, os.R_OK)
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        bytecode_cache=OptionalCache(str(_CACHE), f"jinja-{jinja2.__version__}-%s") if has_cache else None,
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        optimized=False,
    )


def render(template: str, values: dict[str, Any]) -> str:
    assets = {
        name: (_TEMPLATES / file).read_text("utf-8")
        for name, file in (("style", "style.css"), ("viewer", "viewer.js"))
    }
    return _environment().get_template(template).render(values | assets, version=VERSION)
