"""Model building with few reflections per atom, where bonded atoms share a peak.

The atoms in hand soak up most of the density of those that are missing, so no peak stands above the noise.
Each round therefore adds the likeliest few whatever their height, and lets the refinement sort them out.
The numbers were tuned on light-atom structures cut at 1.8 and 2.0 Å.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..crystal.structure import Structure
from .building import LEAST_GAIN, Builder
from .gap_filling import find_gaps
from .misfit import e_errors
from .refinement import Fit, adjust, refine
from .restraints import is_restrained
from .sites import keep_apart, snap_to_special_positions

MOST_ROUNDS, MOST_IDLE_ROUNDS = 12, 4
ROUNDS_WITH_U_HELD = 3
"""A larger U would smear the first atoms over the places of the missing ones."""
HOPELESS_MISFIT = 0.5
"""A model still above this after those rounds is given up."""
LOWEST_HEIGHT, LOWEST_POWER = 0.03, 0.42
"""Peaks that are tried, and refined atoms that are kept, as shares of the lightest element."""
GAP_ADVANTAGE = 1.5
"""A place that the geometry offers counts as this much higher than a mere peak."""
GAPS_PER_ATOM = 4
"""Only so many of the highest are sorted, to save time."""
CLOSEST_NEW, CLOSEST_KEPT, CLOSEST_NEW_PAIR = 0.6, 0.8, 1.1
"""Å. A new atom may start well within a bond of an old one, since the restraints push the two apart."""
NEW_OCCUPANCY = (0.4, 0.8)
SPARE_SHARE, FEWEST_SPARE = 0.15, 2
"""Atoms that are tried in a round beyond those that the formula still lacks."""
SURPLUS = 1.2
"""The most atoms that are kept, as a multiple of the formula."""


class CoarseBuilder(Builder):
    def complete(self, structure: Structure) -> Fit:
        best, least, idle = None, np.inf, 0
        for round_ in range(MOST_ROUNDS):
            is_early = round_ < ROUNDS_WITH_U_HELD
            fit = self._sorted_out(structure, moves_all_u=not is_early)
            misfit = np.linalg.norm(e_errors(fit.calculated, self.target))
            # Each atom brings three coordinates, and must earn them.
            left_out = misfit / max(1 - 3 * len(fit.structure) / len(self.target), 0.1)
            idle = 0 if left_out < (1 - LEAST_GAIN) * least else idle + 1
            if best is None or left_out < least:
                best, least = fit, left_out
            if idle >= MOST_IDLE_ROUNDS or (misfit > HOPELESS_MISFIT and not is_early) or self._stopped():
                break
            structure = fit.structure.joined(self.missing_atoms(fit))
        assert best is not None
        return best

    def missing_atoms(self, fit: Fit) -> Structure:
        structure, lightest = fit.structure, self._chooser.lightest
        is_light = is_restrained(structure)
        u_iso = float(np.median(structure.u_iso[is_light] if is_light.any() else structure.u_iso))
        density = self._maps.difference(fit.calculated, lightest, u_iso)
        sites, heights = self._maps.peaks(density, LOWEST_HEIGHT, self._composition.atom_count)
        if "C" in structure.elements:
            gaps, gap_heights = find_gaps(structure, density, GAPS_PER_ATOM * len(structure))
            sites = np.concatenate([sites, gaps])
            heights = np.concatenate([heights, GAP_ADVANTAGE * gap_heights])
        found = self._atoms(sites, lightest, heights, u_iso).select(np.argsort(-heights))
        found = self._clear_of(structure, found, CLOSEST_NEW)
        found = found.select(
            keep_apart(found.cell, found.group, found.sites, np.full(len(found), CLOSEST_NEW_PAIR))
        )
        expected = self._composition.atom_count / structure.group.order
        lacking = max(expected - structure.without_hydrogen().site_fraction.sum(), 0)
        found = found.select(
            np.arange(len(found)) < lacking + max(SPARE_SHARE * expected, FEWEST_SPARE) - 0.5
        )
        found = found.joined(self._clear_of(structure, self._troughs(density, None, u_iso), CLOSEST_NEW))
        return replace(found, occupancy=np.clip(found.occupancy, *NEW_OCCUPANCY))

    def _sorted_out(self, structure: Structure, moves_all_u: bool) -> Fit:
        structure, sigma, _ = adjust(structure, self.target, 2, True, moves_all_u)
        structure = self._chooser.choose(structure, sigma)
        sites = snap_to_special_positions(structure.cell, structure.group, structure.sites)
        structure = self._separated(replace(structure, sites=sites), CLOSEST_KEPT)
        power = self._chooser.power(structure)
        atoms_so_far = np.cumsum(structure.site_fraction * (power > 0)) * structure.group.order
        room = SURPLUS * self._composition.atom_count * (1 if self._composition.counts_known else 2)
        kept = np.maximum(np.abs(power) / self._unit, structure.occupancy) > LOWEST_POWER
        kept &= (atoms_so_far <= room) | (power < 0)
        kept[0] = True
        return refine(structure.select(kept), self.target, 1, True, moves_all_u)
