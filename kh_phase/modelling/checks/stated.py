"""Whether the figures that a CIF states are those of its own atoms and reflections."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..._support.records import frozen_value, record
from ..._support.text.listing import listed
from ...chemistry.images import Images
from ...crystal.absorption import absorption_coefficient, density_of, forward_scattering, mass_of
from ...crystal.composition import HYDROGENS, format_formula
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ...refinement.geometry import values_and_slopes
from .grade import Alert

_BULK_ERRORS = {"A": 0.1, "B": 0.05, "C": 0.01}
"""By level, as a share of the figure."""
_R1_ERRORS = {"A": 0.008, "B": 0.003}
"""By level. Programs that refine the same model agree within 0.002."""
_WR2_OVER_R1 = 3.0
_SAME_COUNT = 0.3
"""Atoms in the asymmetric unit, or in the formula if that is the larger."""
_SAME_SHARE = 0.02
_SAME_BOND, _SAME_ANGLE = 0.01, 1.0
"""In Å and in degrees, beside three times the stated uncertainty. The coordinates in a CIF are rounded,
and most of all those of riding atoms, whose bonds have no uncertainty."""
WRITE_AGAIN = "Write the CIF again from the last refinement."


@frozen_value
class Figure:
    """One figure as a CIF states it, and as it was computed again. Either may be None."""

    name: str
    stated: float | str | None
    found: float | str | None


@record
class StatedMeasures:
    """A table of n bonds or angles."""

    names: Sequence[str]
    corners: Sequence[Images]
    """Two or three sets of n."""
    values: Sequence[float]
    sigmas: Sequence[float]


@record
class Stated:
    """What a CIF says besides its atoms."""

    numbers: Mapping[str, float]
    """By the name of the figure."""
    formula: Mapping[str, float] | None
    tables: Sequence[StatedMeasures]
    has_mask: bool
    faults: Sequence[Alert]
    """Those that reading it has shown."""


def bulk_figures(stated: Stated, structure: Structure, scattering: Scattering) -> list[Figure]:
    contents, volume = structure.contents(), structure.cell.volume
    units = stated.numbers.get("Z") or structure.group.order
    found = {
        "formula weight": mass_of(contents) / units,
        "volume": volume,
        "density": density_of(contents, volume),
        "F(000)": forward_scattering(contents, scattering),
        "mu": absorption_coefficient(contents, volume, scattering),
    }
    formula = format_formula({name: count / units for name, count in contents.items()})
    figures = [Figure(name, stated.numbers.get(name), value) for name, value in found.items()]
    return [Figure("formula", stated.formula and format_formula(stated.formula) or None, formula), *figures]


def bulk_alerts(stated: Stated, structure: Structure, scattering: Scattering) -> Iterator[Alert]:
    """The formula is held against the atoms, and the other figures against whichever of the two they suit.

    So one fault gives one alert.
    """
    contents, volume, units = structure.contents(), structure.cell.volume, stated.numbers.get("Z")
    counts = [contents]
    if stated.formula and units:
        counts.append({name: count * units for name, count in stated.formula.items()})
        yield from _formula_alerts(structure, counts[1], units, stated.has_mask)
    found = {
        "formula weight": [mass_of(own) / units for own in counts] if units else [],
        "volume": [volume],
        "density": [density_of(own, volume) for own in counts],
        "F(000)": [forward_scattering(own, scattering) for own in counts if scattering.radiation == "xray"],
        "mu": [*filter(None, (absorption_coefficient(own, volume, scattering) for own in counts))],
    }
    for name, values in found.items():
        if values and (given := stated.numbers.get(name)):
            nearest = min(values, key=lambda own: abs(own - given))
            if level := _level_of(abs(given / nearest - 1), _BULK_ERRORS):
                level = max(level, "B") if name in ("mu", "F(000)") else level
                yield Alert(
                    "stated figure",
                    f"The {name} is given as {given:g}, but is {nearest:.5g}.",
                    level,
                    WRITE_AGAIN,
                )


def _formula_alerts(
    structure: Structure, given: Mapping[str, float], units: float, has_mask: bool
) -> Iterator[Alert]:
    """given has the counts for the whole cell."""
    found, order = structure.contents(), structure.group.order
    names = sorted({*found, *given})
    counts = np.array([[own.get(name, 0) for name in names] for own in (found, given)])
    is_heavy = ~np.isin(names, HYDROGENS)
    is_other = np.abs(counts[0] - counts[1]) > _SAME_COUNT * min(order, units)
    if not is_other.any():
        return
    ratio = counts[0, is_heavy].sum() / max(counts[1, is_heavy].sum(), 1e-9)
    is_multiple = np.allclose(
        counts[0, is_heavy], ratio * counts[1, is_heavy], rtol=_SAME_SHARE, atol=_SAME_COUNT
    )
    if is_multiple and abs(ratio - 1) > _BULK_ERRORS["A"]:
        yield Alert(
            "Z",
            f"Z is given as {units:g}, but the cell holds {units * ratio:.3g} of this formula.",
            "A",
            "Correct Z.",
        )
        return
    texts = [format_formula({name: count / units for name, count in own.items()}) for own in (found, given)]
    text = "The atoms add up to {}, where the formula is {}.".format(*texts)
    only_lacks = np.all(counts[1, is_other] > counts[0, is_other])
    if only_lacks and has_mask:
        yield Alert("formula", text, "C", "Say that the formula includes the masked solvent.")
    else:
        remedy = "Say which atoms were not located." if only_lacks else "Correct the formula, or the atoms."
        yield Alert("formula", text, "B", remedy)


def geometry_alerts(stated: Stated, structure: Structure) -> Iterator[Alert]:
    for table in stated.tables:
        is_bond = len(table.corners) == 2
        found, _ = values_and_slopes(np.stack([own.points(structure) for own in table.corners], axis=1))
        errors = np.abs(found - table.values)
        rounding = _SAME_BOND if is_bond else _SAME_ANGLE
        excess = errors / (np.where(table.sigmas, 3 * np.array(table.sigmas), 1.5 * rounding) + rounding)
        wrong = [
            f"{table.names[row]} ({table.values[row]:g}, but {found[row]:.{3 if is_bond else 1}f})"
            for row in np.argsort(-excess, kind="stable")
            if excess[row] > 1
        ]
        if wrong:
            text = f"These {'bonds' if is_bond else 'angles'} are not those of the atoms: {listed(wrong)}."
            yield Alert("stated figure", text, "B", WRITE_AGAIN)


def fit_alerts(figures: Sequence[Figure], source: str, may_differ: bool) -> Iterator[Alert]:
    """The worst of the R factors. source says what gave those that were found.

    They may differ if the program that refined the model did something that kh-phase does not.
    """
    errors = {
        own: abs(own.stated - own.found) / (_WR2_OVER_R1 if own.name == "wR2" else 1)
        for own in figures
        if own.name in ("R1", "R1 of all", "wR2")
        and isinstance(own.stated, float)
        and isinstance(own.found, float)
    }
    worst = max(errors, key=errors.__getitem__, default=None)
    if worst is not None and (level := _level_of(errors[worst], _R1_ERRORS)):
        text = f"{worst.name} is given as {worst.stated:.4f}, but {source} {worst.found:.4f}."
        other_program = " Or the refinement used something that kh-phase does not apply." * may_differ
        yield Alert("R factor", text, "B" if may_differ else level, WRITE_AGAIN + other_program)


def _level_of(error: float, limits: Mapping[str, float]) -> str | None:
    return next((level for level, least in limits.items() if error > least), None)
