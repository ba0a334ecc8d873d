"""A picture of a refined model for a paper: its ellipsoids and their labels, as SVG. Lengths are in Å."""

from __future__ import annotations

import html
import re

import numpy as np

from ..._support.arrays import Array
from ...crystal.structure import Structure
from .label_placing import FONT_SIZE, place_labels, text_width
from .molecule import are_minor, colours_of, make_scene

HALF_OF_THE_TIME = 1.5382
"""An ellipsoid of this many rms displacements holds its atom half of the time."""
_UNITS = 40
"""Of the SVG, for each Å."""
_HYDROGEN_RADIUS = 0.13
_MARGIN = 0.3
_MOST_LABELS = 130
"""Beyond that, carbon goes without, and then oxygen."""
_INK = "#1d232a"
_ARC = np.linspace(-np.pi / 2, np.pi / 2, 13)


def format_svg(structure: Structure, title: str) -> str:
    scene = make_scene(structure, seeks_view=True)
    whole, atoms, downwards = scene.whole, scene.whole.atoms, np.array([1, -1, 1])
    points, axes = scene.placed(atoms.sites) * downwards, HALF_OF_THE_TIME * scene.half_axes * downwards
    is_ball = atoms.is_hydrogen & ~atoms.is_anisotropic
    axes[is_ball] = _HYDROGEN_RADIUS * np.eye(3)
    radii, is_minor, colours = (
        np.linalg.norm(axes[:, :, :2], 2, axis=(1, 2)),
        are_minor(atoms),
        colours_of(atoms),
    )
    # A minor part goes behind everything, so that it hides nothing of the major one.
    shapes, depths = [], points[:, 2] - np.ptp(points[:, 2]) * is_minor
    for atom, element in enumerate(atoms.elements):
        colour = "#fff" if is_ball[atom] else _paler(colours[element], 0.75 if is_minor[atom] else 0.3)
        shapes.append(
            (
                depths[atom],
                _atom(points[atom], axes[atom], colour, atoms.is_anisotropic[atom], is_minor[atom]),
            )
        )
    for ends in whole.bonds:
        shapes.append(
            (
                depths[ends].min() + 1e-6,
                _bond(points[ends], axes[ends], is_minor[ends].any(), is_ball[ends].any()),
            )
        )
    names = atoms.labels()
    wanted = np.flatnonzero(_are_labelled(atoms, whole.is_repeat))
    labels = place_labels(
        points[:, :2], radii, whole.bonds, {atom: text_width(names[atom]) for atom in wanted.tolist()}
    )
    texts = []
    for label in labels:
        if label.leader is not None:
            texts.append(f'<path d="{_path(label.leader)}" stroke="#5b6672" stroke-width="0.6"/>')
        x, y = _UNITS * (label.centre + [0, 0.36 * FONT_SIZE])
        texts.append(f'<text x="{x:.1f}" y="{y:.1f}">{_as_text(names[label.atom])}</text>')
    corners = [points[:, :2] + sign * radii[:, None] for sign in (1, -1)] + [own.corners for own in labels]
    lowest, highest = (
        np.concatenate(corners).min(axis=0) - _MARGIN,
        np.concatenate(corners).max(axis=0) + _MARGIN,
    )
    left, top, width, height = np.rint(_UNITS * np.append(lowest, highest - lowest)).astype(int)
    lines = [
        '<svg xmlns="http://www.w3.org/2000/svg" '
        f'viewBox="{left} {top} {width} {height}" width="{width}" height="{height}">',
        f"<title>{_as_text(title)}, with ellipsoids at 50 %</title>",
        f'<rect x="{left}" y="{top}" width="{width}" height="{height}" fill="#fff"/>',
        f'<g stroke="{_INK}" stroke-width="0.8" fill="none">',
        *(shape for _, shape in sorted(shapes, key=lambda own: own[0])),
        f'</g><g font-family="Arial, Helvetica, sans-serif" font-size="{_UNITS * FONT_SIZE:g}" '
        f'text-anchor="middle" fill="{_INK}">',
        *texts,
        "</g></svg>",
    ]
    return "\n".join(lines) + "\n"


def _are_labelled(atoms: Structure, is_repeat: Array) -> Array:
    is_labelled = ~is_repeat & ~atoms.is_hydrogen & ~are_minor(atoms)
    for element in ("C", "O", "N"):
        if is_labelled.sum() > _MOST_LABELS:
            is_labelled &= np.array(atoms.elements) != element
    return np.asarray(is_labelled & (np.cumsum(is_labelled) <= _MOST_LABELS))


def _atom(point: Array, axes: Array, colour: str, has_arcs: bool, is_minor: bool) -> str:
    """Its outline, and the near halves of its three principal ellipses. axes is (3, 3), in rows."""
    squares, directions = np.linalg.eigh(axes[:, :2].T @ axes[:, :2])
    short, long = _UNITS * np.sqrt(np.maximum(squares, 0))
    (x, y), angle = _UNITS * point[:2], np.degrees(np.arctan2(directions[1, 1], directions[0, 1]))
    dashes = ' stroke-dasharray="2 2"' * bool(is_minor)
    place = f"translate({x:.1f} {y:.1f}) rotate({angle:.0f})"
    outline = f'<ellipse rx="{long:.1f}" ry="{short:.1f}" transform="{place}" fill="{colour}"{dashes}/>'
    if not has_arcs or is_minor:
        return outline
    arcs = []
    for one, other in zip(axes, np.roll(axes, 1, axis=0), strict=True):
        angles = np.arctan2(other[2], one[2]) + _ARC[:, None]
        arcs.append(_path(point[:2] + np.cos(angles) * one[:2] + np.sin(angles) * other[:2]))
    return f'{outline}<path d="{"".join(arcs)}" stroke-width="0.6"/>'


def _bond(ends: Array, axes: Array, is_minor: bool, is_to_hydrogen: bool) -> str:
    """From the surface of one ellipsoid to that of the other. It is drawn just after the further one."""
    step = ends[1] - ends[0]
    inside = np.minimum(1 / np.linalg.norm(step @ np.linalg.inv(axes), axis=1), 0.5)
    line = _path(np.array([ends[0] + inside[0] * step, ends[1] - inside[1] * step])[:, :2])
    style = 'stroke="#8893a0" stroke-dasharray="4 3"' if is_minor else 'stroke-linecap="round"'
    return f'<path d="{line}" stroke-width="{1.2 if is_to_hydrogen else 2.6}" {style}/>'


def _path(points: Array) -> str:
    return "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in _UNITS * points)


def _paler(colour: str, share: float) -> str:
    return "#" + "".join(f"{round(own + share * (255 - own)):02x}" for own in bytes.fromhex(colour[1:]))


def _as_text(text: str) -> str:
    """XML cannot hold control characters at all."""
    return html.escape(re.sub("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]", "?", text))
