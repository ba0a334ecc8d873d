"""Atoms in a cell."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import gemmi
import numpy as np

from .._support.arguments import PathName, is_path
from .._support.arrays import Array
from .._support.records import described, frozen
from ..errors import InputError
from .atoms import SAME_SITE, Atoms, to_nearest_images, u_from_star, u_star
from .composition import format_formula
from .group_names import name_group
from .labels import make_labels
from .scattering import Scattering
from .structure_factors import DirectSum
from .symmetry import P1


@frozen
class Structure(Atoms):
    """The n atoms of an asymmetric unit. It cannot be changed; len() gives n.

    Attributes:
        cell: cell.parameters is a, b, c in Å, then alpha, beta, gamma in degrees.
        group: The space group; group.triplets() gives its operators as text.
        elements: n chemical symbols.
        sites: (n, 3) fractional coordinates.
        occupancy: (n,) chemical occupancies: 1 for a full site, special or not.
        u_iso: (n,) isotropic displacement parameters, in Å². For an anisotropic atom, U(eq).
        u_aniso: None if all atoms are isotropic. Otherwise (n, 6): U11, U22, U33, U23, U13 and U12 in Å², as
            in SHELX and CIF, with NaN for an isotropic atom.
        names: None, or the n labels that a file or a refinement gave. Use labels() to get them in any case.
        parts: None, or (n,) disorder parts as in SHELX. Atoms of different parts are alternatives, and 0
            goes with all. A negative part lies across a symmetry element, and is an alternative to its
            images.
    """

    def __repr__(self) -> str:
        group, contents = name_group(self.group, self.cell), format_formula(self.contents())
        return described(
            self, atoms=len(self), space_group=str(group), cell=str(self.cell), contents=contents
        )

    def to_gemmi(self) -> gemmi.SmallStructure:
        """The same atoms as gemmi's object, with labels, ellipsoids, parts and chemical occupancies.

        A group on axes that gemmi does not know gives isotropic atoms in P1.
        """
        from ..io.bare_model import as_small_structure

        return as_small_structure(self)

    def write(self, path: PathName) -> Path:
        """Write the atoms alone as .res, .ins, .cif or .pdb. A file in the way gets a numbered backup."""
        from ..io.bare_model import write_structure

        if not is_path(path):
            raise InputError("the path of write is no path", "Give a name such as model.cif")
        return write_structure(self, Path(path))

    def select(self, rows: Array) -> Structure:
        """The atoms with these numbers, or those that an (n,) mask marks."""
        chosen = np.arange(len(self))[rows]
        elements = tuple(self.elements[row] for row in chosen)
        sites, occupancy, u_iso = self.sites[chosen], self.occupancy[chosen], self.u_iso[chosen]
        tensors = None if self.u_aniso is None else self.u_aniso[chosen]
        names = None if self.names is None else tuple(self.names[row] for row in chosen)
        parts = None if self.parts is None else self.parts[chosen]
        return Structure(self.cell, self.group, elements, sites, occupancy, u_iso, tensors, names, parts)

    def joined(self, other: Structure) -> Structure:
        """These atoms and then the other's, in this cell and group."""
        has_tensors = self.u_aniso is not None or other.u_aniso is not None
        has_parts = self.parts is not None or other.parts is not None
        has_names = self.names is not None and other.names is not None
        return replace(
            self,
            names=(*self.labels(), *other.labels()) if has_names else None,
            parts=np.concatenate([self.part, other.part]) if has_parts else None,
            elements=self.elements + other.elements,
            sites=np.concatenate([self.sites, other.sites]),
            occupancy=np.concatenate([self.occupancy, other.occupancy]),
            u_iso=np.concatenate([self.u_iso, other.u_iso]),
            u_aniso=np.concatenate([self._padded_tensors(), other._padded_tensors()])
            if has_tensors
            else None,
        )

    def without_hydrogen(self) -> Structure:
        """The atoms that are neither H nor D."""
        return self.select(~self.is_hydrogen)

    def _padded_tensors(self) -> Array:
        return np.full((len(self), 6), np.nan) if self.u_aniso is None else self.u_aniso

    def made_anisotropic(self, which: Array | bool = True) -> Structure:
        """With a tensor for each atom that the (n,) mask marks, and for no other. A new one is a sphere."""
        tensors = self.tensors.copy()
        tensors[~np.broadcast_to(which, len(self))] = np.nan
        return replace(self, u_aniso=tensors if np.any(which) else None)

    def symmetrised(self) -> Structure:
        """With the position and the ellipsoid of each atom made to obey the symmetry of its site exactly."""
        shares = self.stabilisers * self.site_fraction
        sites = self.sites + np.einsum("oa,oai->ai", shares, to_nearest_images(self))
        if self.u_aniso is None:
            return replace(self, sites=sites)
        rotations = self.group.rotations[:, None]
        turned = rotations @ u_star(self.u_aniso, self.cell) @ rotations.swapaxes(-1, -2)
        mean = np.einsum("oa,oaij->aij", shares, turned)
        return replace(self, sites=sites, u_aniso=u_from_star(mean, self.cell))

    def moved_by(self, rotations: Array, sites: Array) -> Structure:
        """Each atom at a new site, which is its image under one of these (n, 3, 3) rotations."""
        if self.u_aniso is None:
            return replace(self, sites=sites)
        turned = rotations @ u_star(self.u_aniso, self.cell) @ rotations.swapaxes(-1, -2)
        return replace(self, sites=sites, u_aniso=u_from_star(turned, self.cell))

    def contents(self) -> dict[str, float]:
        """Atoms of each element in the whole cell."""
        counts: dict[str, float] = defaultdict(float)
        for element, share in zip(self.elements, self.occupancy * self.site_fraction, strict=True):
            counts[element] += float(share) * self.group.order
        return dict(counts)

    def labels(self) -> list[str]:
        """The names if there are any, and otherwise new ones of at most four characters. All are unique."""
        has_names = self.names is not None and len(self.names) == len(self)
        return list(self.names or ()) if has_names else make_labels(self.elements)

    def expanded(self) -> tuple[Array, Array]:
        """Every atom of the whole cell once: (m, 3) sites, and the atom that each is an image of."""
        images = (self.group.images(self.sites) + self.group.centring[:, None, None]).reshape(
            self.group.order, len(self), 3
        )
        distinct = np.ones(images.shape[:2], dtype=bool)
        for atom in np.flatnonzero(self.site_fraction < 1):
            offsets = images[:, None, atom] - images[:, atom]
            same = self.cell.length(offsets - np.rint(offsets)) < SAME_SITE
            distinct[:, atom] = ~np.tril(same, -1).any(axis=1)
        return images[distinct] % 1, np.nonzero(distinct)[1]

    def in_p1(self) -> Structure:
        """Every atom of the whole cell, isotropic and without symmetry."""
        sites, source = self.expanded()
        return replace(self.select(source), group=P1, sites=sites, u_aniso=None, names=None)

    def structure_factors(self, hkl: Array, scattering: Scattering, anomalous: bool = False) -> Array:
        """(n,) complex F(h) of the whole cell, for (n, 3) indices that the centring allows.

        scattering is that of a Dataset. With anomalous, f'' is included.
        """
        s2 = self.cell.inverse_d_squared(hkl)
        factors = {}
        for element in set(self.elements):
            factor = scattering.factor(element, s2).astype(np.float32)
            factors[element] = (
                factor + np.complex64(1j * scattering.dispersion(element)[1]) if anomalous else factor
            )
        return DirectSum(self, hkl, s2, factors.__getitem__).calculated
