"""Rendering a template with escaping on, so that a user's text stays text."""

from __future__ import annotations

import html
from pathlib import Path
from typing import Any

import minijinja  # Jinja's own package takes a fifteenth of a routine solution to import

from ...version import VERSION

_TEMPLATES = Path(__file__).parent / "templates"


def render(template: str, values: dict[str, Any]) -> str:
    environment = minijinja.Environment(
        loader=read_asset,
        undefined_behavior="strict",
        auto_escape_callback=lambda _: True,
        finalizer=_as_text,
    )
    assets = {"style": read_asset("style.css"), "viewer": read_asset("viewer.js")}
    return str(environment.render_template(template, **values, **assets, version=VERSION))


def read_asset(name: str) -> str:
    return (_TEMPLATES / name).read_text("utf-8")


def _as_text(value: Any) -> Any:
    """Python's own escaping leaves slashes as they are, as in P21/c."""
    return NotImplemented if hasattr(value, "__html__") else minijinja.Markup(html.escape(str(value)))
