"""How well repeated measurements agree, also for twins and for batches on different scales."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .cell import Cell
from .dataset import Dataset
from .laue import SUSPECT_R_INT
from .merging import Merged, laue_keys, weighted_means
from .observations import Observations
from .statistics import DataQuality, assess
from .symmetry import SpaceGroup
from .twins import measurement_keys

_OTHER_SCALE = 1.25
"""Batches whose scales differ by this factor make an Rint of about 0.1 by themselves."""
_MOST_BATCHES, _SCALING_ROUNDS = 12, 20


def assess_measurements(
    merged: Merged, observations: Observations, cell: Cell, group: SpaceGroup
) -> DataQuality:
    """merged has these observations, shared out among any domains.

    A twin's Rint is that of whole measurements.
    """
    quality = assess(merged.select(~group.is_absent(merged.hkl)), cell, group)
    if observations.component is None:
        return quality
    keys = measurement_keys(laue_keys(observations.hkl, group.proper_rotations), observations.component)
    unique, single = np.unique(keys, return_inverse=True)[1], observations.select(observations.component > 0)
    mean, _, count = weighted_means(single, unique)
    total = float((mean * count)[count > 1].sum())
    deviation = float(np.abs(single.intensity - mean[unique])[count[unique] > 1].sum())
    shells = tuple(replace(shell, r_int=None) for shell in quality.shells)
    return replace(quality, r_int=deviation / total if total > 0 else None, shells=shells)


def disagreement_note(dataset: Dataset, group: SpaceGroup, r_int: float | None) -> str | None:
    """On equivalent reflections that disagree, with the scales of the batches if those are the cause."""
    if r_int is None or r_int <= SUSPECT_R_INT:
        return None
    opening, scales = (
        f"Equivalent reflections disagree, with an Rint of {r_int:.2f}",
        _batch_scales(dataset, group),
    )
    if scales is None or scales.max() < _OTHER_SCALE * scales.min():
        return f"{opening}. The data may be weak or badly scaled, or the Laue class too high."
    card = " ".join(f"{scale:.2f}" for scale in scales[1:])
    return f"{opening}, since their batches are on different scales. Scale them, or add the card BASF {card}."


def _batch_scales(dataset: Dataset, group: SpaceGroup) -> Array | None:
    """Those of batches 1, 2 and so on, over the first; None if there are no such batches to be scaled."""
    records = dataset.records
    if records.batch is None or records.hklf.code != 4 or records.hklf.batch_scales:
        return None
    batch = np.maximum(np.abs(records.batch), 1) - 1
    if not 0 < batch.max() < _MOST_BATCHES or not np.bincount(batch).all():
        return None
    keys = laue_keys(np.rint(records.hkl @ records.hklf.matrix.T), group.proper_rotations)
    unique, scales = np.unique(keys, return_inverse=True)[1], np.ones(batch.max() + 1)
    for _ in range(_SCALING_ROUNDS):
        expected = (np.bincount(unique, records.value) / np.bincount(unique, scales[batch]))[unique]
        scales = np.maximum(np.bincount(batch, records.value) / (np.bincount(batch, expected) + 1e-30), 1e-6)
    return np.asarray(scales / scales[0])
