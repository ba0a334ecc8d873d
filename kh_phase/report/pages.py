"""Rendering a template with escaping on, so that a user's text stays text."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..version import VERSION

if TYPE_CHECKING:
    import jinja2

_TEMPLATES = Path(__file__).parent / "templates"


@cache
def _environment() -> jinja2.Environment:
    import jinja2  # only commands that write a page pay for the import

    loader = jinja2.FileSystemLoader(_TEMPLATES)
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, optimized=False
    )


def render(template: str, values: dict[str, Any]) -> str:
    assets = {
        name: (_TEMPLATES / file).read_text("utf-8")
        for name, file in (("style", "style.css"), ("viewer", "viewer.js"))
    }
    return _environment().get_template(template).render(values | assets, version=VERSION)
