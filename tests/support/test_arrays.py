import numpy as np
import pytest

from kh_phase._support.arrays import median


@pytest.mark.parametrize("shape", [1, 2, 7, 100, (3, 4)])
def test_the_median_is_numpys(shape):
    values = np.random.default_rng(0).normal(size=shape)
    assert median(values) == np.median(values)


def test_the_median_of_nothing_or_of_a_gap_is_no_number():
    assert np.isnan(median([])) and np.isnan(median([1, 2, 3, np.nan]))
