"""Least squares on a data set, without a search."""

from kh_phase.crystal.merging import merge
from kh_phase.modelling.building.priors import IsotropicRefiner
from kh_phase.refinement.amplitudes import AmplitudeTarget


def target_of(dataset, d_min=0.01):
    group = dataset.space_group
    merged = merge(dataset.observations, group.proper_rotations)
    merged = merged.select(dataset.cell.within(merged.hkl, d_min) & ~group.is_absent(merged.hkl))
    return AmplitudeTarget(dataset.cell, group, merged, dataset.scattering)


def refine(structure, target, cycles, frees_occupancies=False, is_restrained=False):
    return IsotropicRefiner(target, is_restrained, frees_occupancies).refined(structure, cycles)
