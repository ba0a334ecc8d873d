"""Space groups as operators, in any setting and on any origin.

Conventions, used throughout: an operator takes x to R x + t; F(h) = Σ f exp(2πi h·x) with h a row,
so that F(hR) = F(h) exp(-2πi h·t).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import field
from functools import cached_property

import gemmi
import numpy as np

from .._support.arrays import Array
from .._support.records import described, frozen
from ..errors import InputError
from .cell import Cell
from .integer_algebra import is_integral, null_lattice, solve_congruence
from .operators import Operator, format_operator, wrap

IDENTITY = np.eye(3, dtype=np.int64)
METRIC_TOLERANCE = 0.02


@frozen
class SpaceGroup:
    """One operator per rotation, the identity first, and the centring vectors, zero first.

    Two groups are equal if they list the same operators in the same order. origin_matching tells whether
    they are the same group in any order and on any origin.
    """

    rotations: Array
    translations: Array
    centring: Array = field(default_factory=lambda: np.zeros((1, 3)))

    @staticmethod
    def from_operators(operators: Iterable[Operator]) -> SpaceGroup:
        """The group with exactly these operators (the identity is implied); refused if they form none."""
        listed = [(IDENTITY, np.zeros(3)), *operators]
        cosets: dict[bytes, Operator] = {}
        for rotation, translation in listed:
            cosets.setdefault(rotation.astype(np.int64).tobytes(), (rotation, translation))
        shifts = wrap(np.array([shift for rotation, shift in listed if (rotation == IDENTITY).all()]))
        centring = shifts[np.unique(shifts.round(4), axis=0, return_index=True)[1]]
        rotations, translations = (np.array(part) for part in zip(*cosets.values(), strict=True))
        group = SpaceGroup(rotations.astype(np.int64), wrap(translations), centring)
        group._check_closed(listed)
        return group

    @staticmethod
    def from_gemmi(entry: gemmi.SpaceGroup) -> SpaceGroup:
        operations = entry.operations()
        return SpaceGroup(
            np.array([op.rot for op in operations.sym_ops], dtype=np.int64) // gemmi.Op.DEN,
            np.array([op.tran for op in operations.sym_ops]) / gemmi.Op.DEN,
            np.array(operations.cen_ops) / gemmi.Op.DEN,
        )

    def _check_closed(self, listed: list[Operator]) -> None:
        remedy = "Correct or complete the symmetry operators, or name the group with --space-group"
        if len(self) > 48 or len(self.centring) > 4 or (np.abs(np.linalg.det(self.rotations)) < 0.5).any():
            raise InputError("the symmetry operators form no space group", remedy)
        keys = rotation_keys(self.rotations)
        for rotation, translation in listed:
            products = rotation @ self.rotations
            shifts = self.translations @ rotation.T + translation
            same = rotation_keys(products)[:, None] == keys
            present = same.any(axis=1) & self.is_lattice_vector(
                shifts - self.translations[same.argmax(axis=1)]
            )
            missing = int(present.argmin())
            if not present[missing]:
                raise InputError(
                    "the symmetry operators form no group: they imply "
                    f"{format_operator(products[missing], shifts[missing])}, which is missing",
                    remedy,
                )
            if not self.is_lattice_vector(self.centring @ rotation.T).all():
                raise InputError("the symmetry operators form no group with this centring", remedy)
        if not self.is_lattice_vector(self.centring[:, None] + self.centring).all():
            raise InputError("the centring translations form no group", remedy)

    @cached_property
    def _listing(self) -> tuple[bytes, ...]:
        parts = (self.rotations, self.translations, self.centring)
        return tuple((part + 0.0).tobytes() for part in parts)  # adding 0.0 makes floats, and -0.0 into 0.0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SpaceGroup) and self._listing == other._listing

    def __repr__(self) -> str:
        return described(self, order=self.order, operators=" ".join(self.triplets()))

    def __hash__(self) -> int:
        return hash(self._listing)

    def __len__(self) -> int:
        return len(self.rotations)

    @property
    def order(self) -> int:
        """The multiplicity of a general position in the whole cell."""
        return len(self) * len(self.centring)

    def operators(self) -> list[Operator]:
        return [
            (rotation, wrap(translation + shift))
            for shift in self.centring
            for rotation, translation in zip(self.rotations, self.translations, strict=True)
        ]

    def triplets(self) -> list[str]:
        return [format_operator(*operator) for operator in self.operators()]

    @cached_property
    def is_centrosymmetric(self) -> bool:
        return bool((self.rotations == -IDENTITY).all(axis=(1, 2)).any())

    @cached_property
    def is_sohncke(self) -> bool:
        return bool((np.linalg.det(self.rotations) > 0).all())

    @cached_property
    def inversion_centre(self) -> Array | None:
        inversions = self.translations[(self.rotations == -IDENTITY).all(axis=(1, 2))]
        if not len(inversions):
            return None
        return np.zeros(3) if self.is_lattice_vector(inversions[0]) else inversions[0] / 2

    @property
    def has_centre_at_origin(self) -> bool:
        return self.inversion_centre is not None and not self.inversion_centre.any()

    @cached_property
    def proper_rotations(self) -> Array:
        """The Laue group without its inversion: det(R)·R for each R, the identity first."""
        proper = self.rotations * np.rint(np.linalg.det(self.rotations)).astype(np.int64)[:, None, None]
        return proper[np.sort(np.unique(rotation_keys(proper), return_index=True)[1])]

    @cached_property
    def polar_directions(self) -> Array:
        """Rows: the directions along which the origin may float."""
        return null_lattice((self.rotations - IDENTITY).reshape(-1, 3))

    @cached_property
    def equivalent_centres(self) -> Array:
        """The shifts by half a lattice vector that leave the operators as they are."""
        halves = (np.indices((2, 2, 2)).reshape(3, -1).T + self.centring[:, None]).reshape(-1, 3) / 2
        return halves[
            self.is_lattice_vector(halves @ (self.rotations - IDENTITY).transpose(0, 2, 1)).all(axis=0)
        ]

    def laue_group(self) -> SpaceGroup:
        rotations = np.concatenate([self.proper_rotations, -self.proper_rotations])
        return SpaceGroup(rotations, np.zeros((len(rotations), 3)), self.centring)

    def is_lattice_vector(self, vectors: Array) -> Array:
        return np.asarray(is_integral(vectors[..., None, :] - self.centring).all(axis=-1).any(axis=-1))

    def images(self, sites: Array) -> Array:
        """(operators, n, 3): each site under each operator, centring left out."""
        return sites @ self.rotations.transpose(0, 2, 1) + self.translations[:, None]

    def epsilon(self, hkl: Array) -> Array:
        """The number of rotations that leave each reflection in place."""
        indices = np.asarray(hkl, dtype=float)
        return np.sum([is_fixed(indices, rotation) for rotation in self.rotations], axis=0)

    def is_centric(self, hkl: Array) -> Array:
        return np.asarray(np.any([is_fixed(hkl, -rotation) for rotation in self.rotations], axis=0))

    def centric_phase(self, hkl: Array) -> Array:
        """The phase, modulo π, that a centric reflection must have; zero for the others."""
        phase = np.zeros(len(hkl))
        for rotation, translation in zip(self.rotations, self.translations, strict=True):
            reversed_ = is_fixed(hkl, -rotation)
            phase[reversed_] = np.pi * ((hkl[reversed_] @ translation).round(6) % 1)
        return phase

    def with_allowed_phases(self, hkl: Array, factors: Array) -> Array:
        """Of each centric reflection's factor, only the part that a real density could give."""
        phasor = np.exp(1j * self.centric_phase(hkl))
        return np.where(self.is_centric(hkl), (factors * phasor.conj()).real * phasor, factors)

    def is_off_lattice(self, hkl: Array) -> Array:
        """Reflections that the centring forbids."""
        return np.asarray(~is_integral(hkl @ self.centring[1:].T, 0.01).all(axis=1))

    def is_absent(self, hkl: Array) -> Array:
        hkl = np.asarray(hkl, dtype=float)
        absent = self.is_off_lattice(hkl)
        for rotation, translation in zip(self.rotations[1:], self.translations[1:], strict=True):
            fixed = is_fixed(hkl, rotation)
            absent[fixed] |= ~is_integral(hkl[fixed] @ translation, 0.05)
        return absent

    def shifted(self, origin: Array) -> SpaceGroup:
        """The same group in coordinates x - origin."""
        translations = self.translations + (self.rotations - IDENTITY) @ origin
        return SpaceGroup(self.rotations, wrap(translations), self.centring)

    def centred_on_inversion(self) -> SpaceGroup:
        return self if self.inversion_centre is None else self.shifted(self.inversion_centre)

    def inverted(self) -> SpaceGroup:
        """The group of the structure in coordinates -x."""
        return SpaceGroup(self.rotations, wrap(-self.translations), self.centring)

    def transformed(self, basis: Array, centring: Array | None = None) -> SpaceGroup:
        """The group on the axes that are the columns of basis: primitive, or with this centring."""
        inverse = np.linalg.inv(basis)
        return SpaceGroup(
            np.rint(inverse @ self.rotations @ basis).astype(np.int64),
            wrap(self.translations @ inverse.T),
            np.zeros((1, 3)) if centring is None else centring,
        )

    def origin_matching(self, other: SpaceGroup) -> Array | None:
        """The origin on which this group has the other's operators; None if they differ by more."""
        if self.order != other.order or not self.is_lattice_vector(other.centring).all():
            return None
        same = rotation_keys(self.rotations)[:, None] == rotation_keys(other.rotations)
        if not same.any(axis=1).all():
            return None
        difference = other.translations[same.argmax(axis=1)] - self.translations
        if self.is_lattice_vector(difference).all():
            return np.zeros(3)
        basis = Cell(10, 10, 10).reduced_basis(self.centring) if len(self.centring) > 1 else np.eye(3)
        origin = solve_congruence(
            (self.transformed(basis).rotations - IDENTITY).reshape(-1, 3),
            (difference @ np.linalg.inv(basis).T).ravel(),
        )
        return None if origin is None else basis @ origin

    def fits(self, cell: Cell) -> bool:
        """Whether the rotations leave the cell's metric unchanged, to about 1 % and 1°."""
        change = self.rotations.transpose(0, 2, 1) @ cell.metric @ self.rotations - cell.metric
        return bool(np.abs(change / np.outer(cell.lengths, cell.lengths)).max() < 2 * METRIC_TOLERANCE)


def is_fixed(hkl: Array, rotation: Array) -> Array:
    """Where hR = h. The three components are tested at once, packed into one number."""
    return np.asarray(hkl @ ((rotation - IDENTITY) @ [2.0**28, 2.0**14, 1.0]) == 0)


def rotation_keys(rotations: Array) -> Array:
    return rotations.reshape(-1, 9) @ 64 ** np.arange(9)


P1 = SpaceGroup(IDENTITY[None], np.zeros((1, 3)))
