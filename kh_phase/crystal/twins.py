"""Measurements in which reflections of several twin domains overlap (HKLF 5)."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .observations import Observations

_NEXT_DOMAIN_SHARE = 0.7
"""Before there is a model, each domain is taken to be this share of the one before."""


def measurement_numbers(component: Array) -> Array:
    """For each row, the measurement it belongs to."""
    return np.concatenate([[0], np.cumsum(component[:-1] > 0)])


def whole_measurements(observations: Observations, is_wanted: Array) -> Observations:
    """The measurements all of whose rows are wanted."""
    if observations.component is not None:
        measurement = measurement_numbers(observations.component)
        is_wanted = np.bincount(measurement, ~is_wanted)[measurement] == 0
    return observations.select(is_wanted)


def fit_fractions(observations: Observations, calculated: Array) -> Array:
    """The domains' fractions that best explain the measurements, given each row's calculated intensity."""
    assert observations.component is not None
    measurement, domain = measurement_numbers(observations.component), np.abs(observations.component) - 1
    design = np.zeros((measurement[-1] + 1, domain.max() + 1))
    np.add.at(design, (measurement, domain), calculated)
    measured = observations.intensity[observations.component > 0]
    weight = 1 / np.sqrt(np.maximum(measured, 0) + np.abs(measured).mean())
    # Domains related by inversion have equal columns; the cut-off shares their fraction equally.
    fractions = np.linalg.lstsq(design * weight[:, None], measured * weight, rcond=1e-3)[0]
    fractions = np.maximum(fractions, 0.01 * np.abs(fractions).max() + 1e-30)
    return np.asarray(fractions / fractions.sum())


def measurement_keys(keys: Array, component: Array) -> Array:
    """A number for each measurement, shared by those whose rows have the same keys in the same domains."""
    mixed = (keys.astype(np.int64) * 1024 + np.abs(component)).view(np.uint64)
    for _ in range(2):  # into random numbers, so that their sum over a measurement is a key too
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    first_rows = np.append(0, np.flatnonzero(component[:-1] > 0) + 1)
    return np.add.reduceat(mixed ^ (mixed >> np.uint64(31)), first_rows)


def untwin(observations: Observations) -> Observations:
    """Single-crystal observations for a first map: each measurement shared equally among its reflections."""
    if observations.component is None:
        return observations
    measurement, domain = measurement_numbers(observations.component), np.abs(observations.component) - 1
    fractions = _NEXT_DOMAIN_SHARE ** np.arange(domain.max() + 1)
    fractions = (fractions / fractions.sum())[domain]
    intensity = observations.intensity / np.bincount(measurement, fractions)[measurement]
    # A reflection that makes up little of its measurement is poorly determined by it.
    return Observations(observations.hkl, intensity, observations.sigma / fractions)


def mirrored_domains(observations: Observations) -> Array | None:
    """(2, 1): the first domain and its mirror image, numbered from 0; None unless the data have both.

    Every measurement with the one then holds the opposite reflection of the other.
    """
    if observations.component is None:
        return None
    measurement, domain = measurement_numbers(observations.component), np.abs(observations.component) - 1
    indices = np.zeros((domain.max() + 1, measurement[-1] + 1, 3), dtype=np.int32)
    indices[domain, measurement] = observations.hkl
    others = [
        own
        for own in range(1, len(indices))
        if indices[0].any() and np.array_equal(indices[own], -indices[0])
    ]
    return np.array([[0], others[:1]]) if others else None
