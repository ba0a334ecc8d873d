"""The bonds, angles and torsions of a model, as users look them up and print them."""

from __future__ import annotations

from typing import Any

from .._support.records import described, frozen_value
from .._support.text.uncertain_numbers import with_uncertainty
from ..errors import InputError

_KINDS = ("bonds", "angles", "torsions", "hydrogen_bonds")


@frozen_value
class Measure:
    """A distance in Å, or an angle or a torsion angle in degrees. It prints as 1.3695(14).

    Attributes:
        atoms: Two, three or four labels. An angle is at the second.
        symmetry: For each atom, "." or the CIF code of its image, such as 2_655.
        value, sigma: The second is zero if a constraint or the symmetry fixes the first.
    """

    atoms: tuple[str, ...]
    symmetry: tuple[str, ...]
    value: float
    sigma: float

    def __str__(self) -> str:
        return with_uncertainty(self.value, self.sigma, 4 if len(self.atoms) == 2 else 1)

    def __repr__(self) -> str:
        return f"<{'-'.join(_names(self))} {self}>"

    def __float__(self) -> float:
        return self.value

    def __format__(self, form: str) -> str:
        return format(self.value if form.endswith(tuple("efg")) else str(self), form)


@frozen_value
class HydrogenBond:
    to_donor: Measure
    to_acceptor: Measure
    across: Measure
    """From the donor to the acceptor."""
    angle: Measure


@frozen_value
class Geometry:
    """The geometry of a refined model.

    A lookup takes labels in either direction and in any letter case. Where an atom is bonded to several
    images of another, add the image's code, as in "O1@2_655". A missing measure raises InputError.

    Attributes:
        bonds, angles: Each is a Measure.
        hydrogen_bonds: Each has the measures to_donor, to_acceptor, across and angle.
        torsions: Without hydrogen, and about no bond to a metal.
    """

    bonds: tuple[Measure, ...]
    angles: tuple[Measure, ...]
    hydrogen_bonds: tuple[HydrogenBond, ...]
    torsions: tuple[Measure, ...] = ()

    def __repr__(self) -> str:
        return described(self, **{kind: len(getattr(self, kind)) for kind in _KINDS})

    def bond(self, first: str, second: str) -> Measure:
        """The bond between two atoms."""
        return _look_up(self.bonds, "bond", (first, second))

    def angle(self, first: str, centre: str, last: str) -> Measure:
        """The angle at the second atom."""
        return _look_up(self.angles, "angle", (first, centre, last))

    def torsion(self, first: str, second: str, third: str, last: str) -> Measure:
        """The torsion angle about the middle bond."""
        return _look_up(self.torsions, "torsion angle", (first, second, third, last))

    def table(self, kind: str = "bonds") -> list[dict[str, Any]]:
        """The "bonds", "angles", "torsions" or "hydrogen_bonds" as plain rows, for csv or pandas.

        A row has atom_1, symmetry_1 and so on, then value, sigma and text. A hydrogen bond has those of its
        angle, and then its three distances, each with a sigma.
        """
        if kind not in _KINDS:
            raise InputError(f"there is no table of {kind!r}", f"Choose from {', '.join(_KINDS)}")
        if kind != "hydrogen_bonds":
            return [*map(_row, getattr(self, kind))]
        return [_row(own.angle) | _distances(own) for own in self.hydrogen_bonds]


def _row(measure: Measure) -> dict[str, Any]:
    atoms = {f"atom_{number}": own for number, own in enumerate(measure.atoms, 1)}
    codes = {f"symmetry_{number}": own for number, own in enumerate(measure.symmetry, 1)}
    return {**atoms, **codes, "value": measure.value, "sigma": measure.sigma, "text": str(measure)}


def _distances(bond: HydrogenBond) -> dict[str, float]:
    row = dict[str, float]()
    for name in ("to_donor", "to_acceptor", "across"):
        row |= {name: getattr(bond, name).value, f"{name}_sigma": getattr(bond, name).sigma}
    return row


def _names(measure: Measure) -> list[str]:
    pairs = zip(measure.atoms, measure.symmetry, strict=True)
    return [label if code == "." else f"{label}@{code}" for label, code in pairs]


def _look_up(measures: tuple[Measure, ...], what: str, asked: tuple[str, ...]) -> Measure:
    """A name without a code means the atom itself, or else any image of it."""
    wanted = [str(own).upper() for own in asked]
    exact, loose = list[Measure](), list[Measure]()
    for measure in measures:
        names = [own.upper() for own in _names(measure)]
        for way in (names, names[::-1]):
            if all(one in (own, own.partition("@")[0]) for one, own in zip(wanted, way, strict=True)):
                (exact if way == wanted else loose).append(measure)
    found = exact or loose
    if not found:
        raise InputError(f"the model has no {what} {'-'.join(wanted)}", "Check the labels and their order")
    if len({round(own.value, 3) for own in found}) > 1:
        choices = ", ".join(dict.fromkeys("-".join(_names(own)) for own in found))
        raise InputError(f"the {what} {'-'.join(wanted)} may be any of {choices}", "Name the image too")
    return found[0]
