"""A model's ties as least squares needs them: free values, restraints, and the exact places of tied atoms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ...crystal.atoms import u_equivalent
from ...crystal.composition import atomic_number
from ...crystal.structure import Structure
from ...crystal.structure_factors import OCCUPANCY, U_ANISO, U_ISO, XYZ
from ..model import (
    FreeOccupancy,
    FreeVariable,
    Held,
    Model,
    Riding,
    RidingU,
    RigidGroup,
    SharedSite,
    SharedU,
)
from ..parameters import (
    LONGEST_SHIFT,
    Parameters,
    free_displacements,
    free_occupancies,
    free_sites,
    moving_groups,
)
from ..restraints import Restraints
from .connectivity import surroundings_of
from .displacement_terms import DisplacementTerms
from .fragments import superposed
from .geometry_terms import GeometryTerms
from .riding import group_riders

_ORIGIN_SIGMA = 2e-5
"""Å. The centre of the atoms is held this firmly along a polar axis (Flack and Schwarzenbach, 1988)."""
_LARGEST_VARIABLE_SHIFT = 0.15
"""Per cycle."""
_U_RANGE = (1e-4, 2.0)
"""Å², of an isotropic atom. It is wide, so that a bad atom shows."""


class Reparametrisation:
    """It holds for any structure that has the model's atoms and bonds."""

    def __init__(self, model: Model, holds_origin: bool = True):
        """A model that is only a piece of a structure need not hold the origin."""
        structure, self._model = model.structure, model
        surroundings = surroundings_of(model) if model.ties_of(Riding) else []
        self._riders = group_riders(structure, surroundings, model.ties_of(Riding))
        self._geometry, self._displacements = GeometryTerms(model), DisplacementTerms(model)
        self._rigid = model.ties_of(RigidGroup)
        self._shared_sites = _pairs([tie.atoms for tie in model.ties_of(SharedSite)])
        self._shared_u = _pairs([tie.atoms for tie in model.ties_of(SharedU)])
        self._riding = _pairs([tie.atoms for tie in model.ties_of(Riding)])
        self._riding_u = _pairs([tie.atoms for tie in model.ties_of(RidingU)])
        self._u_factors = np.array([tie.factor for tie in model.ties_of(RidingU)])
        self._has_free_occupancy = np.isin(
            np.arange(len(structure)), [tie.atoms[0] for tie in model.ties_of(FreeOccupancy)]
        )
        self._variables = model.ties_of(FreeVariable)
        self._is_held = np.zeros((U_ANISO.stop, len(structure)), dtype=bool)
        for held in model.ties_of(Held):
            self._is_held[held.kinds, held.atoms[0]] = True
        # A model that holds a coordinate along a polar axis has fixed its origin itself.
        polar, is_general = structure.group.polar_directions, structure.site_fraction == 1
        self._floating = [
            axis for axis in polar if holds_origin and not self._is_held[XYZ][axis != 0][:, is_general].any()
        ]
        self._origin_weights = np.array(
            [atomic_number(name) ** 2 for name in structure.elements], dtype=float
        )
        self._is_tied = self._tied_values()

    def parameters(self, structure: Structure) -> Parameters:
        own = free_sites(structure) + free_displacements(structure, _U_RANGE)
        parameters = own.without(self._is_tied) + free_occupancies(structure, self._has_free_occupancy)
        motions = [_rigid_motions(structure, group, self._is_held) for group in self._rigid]
        turns = [riders.turns(structure) for riders in self._riders]
        stretches = [riders.stretches(structure) for riders in self._riders]
        variables = [_variable_column(structure, variable) for variable in self._variables]
        for more in (*variables, *motions, *turns, *stretches):
            parameters = parameters if more is None else parameters + more
        parameters = _following(parameters, self._shared_sites, range(XYZ.stop))
        parameters = _following(parameters, self._shared_u, range(U_ISO, U_ANISO.stop))
        parameters = _following(parameters, self._riding, range(XYZ.stop))
        return self._with_riding_u(parameters, structure)

    def restraints(self, structure: Structure) -> list[Restraints]:
        terms = (*self._geometry.restraints(structure), *self._displacements.restraints(structure))
        return [*terms, *self._origin_restraints(structure)]

    def settled(self, moved: Structure, before: Structure) -> Structure:
        sites, u_iso = moved.sites.copy(), moved.u_iso.copy()
        u_aniso = None if moved.u_aniso is None else moved.u_aniso.copy()
        for group in self._rigid:
            atoms, axes = list(group.atoms), moved.cell.axes
            shape = self._model.structure.sites[atoms] @ axes
            sites[atoms] = superposed(shape, sites[atoms] @ axes, scales=group.refines_size) @ np.linalg.inv(
                axes
            )
        sites[self._shared_sites[1]] = sites[self._shared_sites[0]]
        for values in (u_iso, *(() if u_aniso is None else (u_aniso,))):
            values[self._shared_u[1]] = values[self._shared_u[0]]
        u_iso[self._riding_u[1]] = self._u_factors * np.abs(u_iso[self._riding_u[0]])
        frame = replace(moved, sites=sites.copy())
        for riders in self._riders:
            riders.place(frame, sites)
        placed = replace(moved, sites=sites, u_iso=u_iso, u_aniso=u_aniso)
        if np.array_equal(placed.site_fraction, before.site_fraction):
            return placed
        # An atom that reaches or leaves a special position must go on scattering as much.
        return replace(placed, occupancy=placed.occupancy * before.site_fraction / placed.site_fraction)

    def _tied_values(self) -> Array:
        """(values, atoms): those that get no free value of their own."""
        is_tied = self._is_held.copy()
        rigid = [atom for group in self._rigid for atom in group.atoms]
        for atoms in (rigid, self._shared_sites[1], self._riding[1]):
            is_tied[XYZ, atoms] = True
        for atoms in (self._shared_u[1], self._riding_u[1]):
            is_tied[U_ISO:, atoms] = True
        for variable in self._variables:
            is_tied[variable.kinds, variable.atoms] = True
        return is_tied

    def _with_riding_u(self, parameters: Parameters, structure: Structure) -> Parameters:
        if not len(self._u_factors):
            return parameters
        by_kind = np.append(1, u_equivalent(np.eye(6), structure.cell))
        pair, kind = np.nonzero(np.outer(self._u_factors, np.abs(by_kind) > 1e-9))
        kinds = np.array([kind + U_ISO, np.full(len(kind), U_ISO)])
        parents, riders = self._riding_u[:, pair]
        return parameters.followed(parents, riders, kinds, self._u_factors[pair] * by_kind[kind])

    def _origin_restraints(self, structure: Structure) -> list[Restraints]:
        atoms = np.flatnonzero(~structure.is_hydrogen)
        shares = self._origin_weights[atoms] / self._origin_weights[atoms].sum()
        restraints = []
        for axis in self._floating:
            along = structure.cell.metric @ axis / structure.cell.length(axis) / _ORIGIN_SIGMA
            atom, kind = np.nonzero(np.outer(shares, np.abs(along) > 1e-6))
            slope = shares[atom] * along[kind]
            restraints.append(Restraints(kind[None], atoms[atom][None], slope[None], np.zeros(1)))
        return restraints


def _pairs(groups: list[tuple[int, ...]]) -> Array:
    """(2, n): the first atom of a group, and each of its others."""
    return (
        np.array([(atoms[0], other) for atoms in groups for other in atoms[1:]], dtype=int).reshape(-1, 2).T
    )


def _following(parameters: Parameters, pairs: Array, kinds: range) -> Parameters:
    if not pairs.size:
        return parameters
    leader, follower = np.repeat(pairs, len(kinds), axis=1)
    kind = np.tile(kinds, pairs.shape[1])
    return parameters.followed(leader, follower, np.array([kind, kind]), np.ones(len(kind)))


def _variable_column(structure: Structure, variable: FreeVariable) -> Parameters:
    """Its limits keep every occupancy that it sets from falling below zero."""
    kind, atom, slope = (np.array(own) for own in (variable.kinds, variable.atoms, variable.slopes))
    largest = (_LARGEST_VARIABLE_SHIFT if kind[0] == OCCUPANCY else 0.01) / np.abs(slope).max()
    to_empty = np.where(kind == OCCUPANCY, structure.occupancy[atom] / np.abs(slope), np.inf)
    limits = [[-to_empty[slope > 0].min(initial=largest)], [to_empty[slope < 0].min(initial=largest)]]
    return Parameters(np.zeros(len(kind), dtype=int), kind, atom, slope, np.array(limits))


def _rigid_motions(structure: Structure, group: RigidGroup, is_held: Array) -> Parameters:
    """Three shifts, three turns about the centre and any change of size, each in Å at the group's rim.

    Only those of their combinations are free that leave held coordinates and special positions alone.
    """
    atoms, axes = np.array(group.atoms), structure.cell.axes
    arms = (structure.sites[atoms] - structure.sites[atoms].mean(axis=0)) @ axes
    rim = max(float(np.linalg.norm(arms, axis=1).max()), 1.0)
    shifts = np.broadcast_to(np.eye(3)[:, None], (3, len(atoms), 3))
    turns, growth = np.cross(np.eye(3)[:, None], arms / rim), [arms[None] / rim] * group.refines_size
    motion = np.concatenate([shifts, turns, *growth]) @ np.linalg.inv(axes)
    shares = (structure.stabilisers * structure.site_fraction)[:, atoms]
    allowed = np.einsum("oa,oij,maj->mai", shares, structure.group.rotations, motion) * ~is_held[XYZ, atoms].T
    forbidden = ((motion - allowed) @ axes).reshape(len(motion), -1)
    if np.abs(forbidden).max() > 1e-6:
        sizes, mixtures = np.linalg.eigh(forbidden @ forbidden.T)
        motion = np.tensordot(mixtures[:, sizes < 1e-4].T, allowed, 1)
    return moving_groups(np.tile(atoms, (len(motion), 1)), motion, LONGEST_SHIFT)
