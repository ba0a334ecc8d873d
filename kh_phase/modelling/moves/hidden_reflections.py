"""Leaving out the inner reflections that the beam stop hid."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._support.arrays import SIGMA_PER_MEDIAN, median
from ...crystal.merging import laue_keys
from ..move import Move
from ..score import Score
from ..workspace import Workspace

_SHADOW = 5.0
"""Degrees of 2θ. The chance that the beam stop or its arm hid a reflection falls off over this angle."""
_RARITY = 2.0
"""Of a hidden reflection at the lowest angles."""
_NEIGHBOURS = 24
"""So many of the innermost reflections show how well any of them can be fitted. Solvent disturbs them all."""
_MOST_SEEN = 0.6
"""Of its calculated intensity. A reflection that has more has other causes, such as extinction."""


def propose_hidden_reflections(work: Workspace) -> Iterator[Move]:
    """Its subject lists their indices. A hidden reflection may have any intensity below its true one."""
    fit, dataset = work.refined(), work.task.dataset
    target, wavelength = fit.target, dataset.scattering.wavelength
    if wavelength is None or dataset.observations.component is not None:
        return
    rotations = target.group.proper_rotations
    inner = np.argsort(target.measured_inverse_d_squared, kind="stable")[: 4 * _NEIGHBOURS]
    angles = 2 * np.degrees(
        np.arcsin(np.minimum(wavelength * np.sqrt(target.measured_inverse_d_squared[inner]) / 2, 1))
    )
    errors, calculated = fit.residuals.values[inner], fit.prediction.intensity[inner]
    spread = max(SIGMA_PER_MEDIAN * median(np.abs(errors[:_NEIGHBOURS])), fit.goodness)
    room = np.maximum(calculated * fit.residuals.root_weight[inner] / spread / np.sqrt(2 * np.pi), 1)
    gains = work.scorer.outlier_costs(errors / spread) - np.log(room) - _RARITY - (angles / _SHADOW) ** 2 / 2
    is_hidden = (gains > 0) & (target.merged.intensity[inner] < _MOST_SEEN * calculated)
    if not is_hidden.any():
        return
    keys, first = np.unique(laue_keys(target.merged.hkl[inner[is_hidden]], rotations), return_index=True)
    hkl, gains = target.merged.hkl[inner[is_hidden]][first], gains[is_hidden][first]
    mates = -hkl[~target.group.is_centric(hkl)]  # OMIT keeps the Friedel mate of an acentric reflection
    cards = tuple(("OMIT", tuple(map(float, own))) for own in np.concatenate([hkl, mates]))
    kept = dataset.observations.select(~np.isin(laue_keys(dataset.observations.hkl, rotations), keys))
    experiment = replace(dataset.experiment, cards=(*dataset.experiment.cards, *cards))
    yield Move(
        "hidden reflection",
        tested=Score(-float(gains.sum())),
        dataset=replace(dataset, observations=kept, experiment=experiment, pairing=None),
        is_allowed=work.task.adds_corrections,
        subject=[" ".join(map(str, own)) for own in hkl.tolist()],
    )
