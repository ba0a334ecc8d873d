"""The search for a cell that explains the peaks, in one lattice. All of it is compiled.

Q = 1/d² is linear in the k values of the reciprocal metric, in Å⁻². A state is those values, followed by the
zero in degrees. A walk starts from a random state with a wide covariance, and takes the peaks in rising
order. It gives each a line, by chance and as the forecasts allow, and narrows the state by Kalman's update.
After k peaks the forecasts are sharp, so a wrong walk fails within two more. The next walk then leaves it at
one of its doubtful choices.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array
from ...maxdet.compiling import compiled

_quick = compiled(fastmath=True, nogil=True, error_model="numpy")
TRICLINIC, MONOCLINIC, ORTHORHOMBIC, UNIAXIAL, CUBIC = range(5)
CENTRING_CODES = "PCIFR"
_MOST_LINES = 600
_EDGES = (2.0, 70.0)
"""Å."""
_ROUGHNESS = (0.06, 0.0, 0.0)
"""For each step of a fit, the error that is allowed beside the peak's own, in spacings of the lines."""
_REACH = 1.1
"""Of the last peak's Q: so far the lines are listed."""
_PRICE = 4.0
"""Of each free value, in log probability: a line's spacing over its error is about e⁴."""
_ZERO_SPREAD = 0.05
"""Degrees."""
_BINS, _WINDOW = 32, 4
"""The density of lines at a peak is counted over so many bins of 1/d on either side."""
_START_SPREAD, _START_ZERO = 0.18, 0.02
"""Of each metric value, as a share; and of the zero, in degrees. Tuned, as are the next."""
_WALKS = 40
"""From one start. Each walk that sets a record earns twice as many again."""
_WORTH_A_FIT, _HOPELESS, _SETBACK = 6.0, -2.0, 7.0
"""In log odds. A walk is fitted if it rose above the first, and ends below the second, or so far below
its top."""
_DOUBTFUL = 0.6
"""The chance of a choice below which another is worth a walk."""
_HEIGHT_3, _HEIGHT_5 = 0.37, 0.45
"""Of the bells (1 + x²/3)⁻² and (1 + x²/3)⁻³, if each is to have unit area."""
IMPOSSIBLE = -1e9


class PeakList(NamedTuple):
    q: Array
    """(n,) in Å⁻², rising, as are sigma and by_zero."""
    sigma: Array
    by_zero: Array
    """The change of Q for one degree."""
    foreign: Array
    """The chance that each belongs to another phase."""


class Rules(NamedTuple):
    """Of one lattice."""

    basis: Array
    """(k, 6): what each value adds to the factors of h², k², l², kl, hl and hk."""
    system: int
    centring: int


class Scratch(NamedTuple):
    hkl: Array
    """(3, most lines)"""
    q: Array
    spacing: Array
    """(peaks,): of the lines in Q."""
    below: Array
    """How many lines lie below each bin."""
    terms: Array
    """(6, most lines): the derivatives of each line's Q by the metric values."""
    matrix: Array
    """(7, 8): normal equations."""
    metric: Array


class Walk(NamedTuple):
    """The first index of each array is the number of peaks that have been taken."""

    mean: Array
    covariance: Array
    """Of the state, as is the mean."""
    q: Array
    """The forecast for each line."""
    variance: Array
    with_zero: Array
    """Its covariance with the zero."""
    odds: Array
    """Logarithmic: of the peaks so far, against peaks at random."""
    spare: Array
    """(2, most lines): room to work in."""


def make_scratch(peaks: int) -> Scratch:
    shapes = ((3, _MOST_LINES), _MOST_LINES, peaks, _BINS + 1, (6, _MOST_LINES), (7, 8), 6)
    return Scratch(*(np.zeros(shape) for shape in shapes))


def make_walk(peaks: int) -> Walk:
    shapes = ((7,), (7, 7), (_MOST_LINES,), (_MOST_LINES,), (_MOST_LINES,), ())
    return Walk(*(np.zeros((peaks + 1, *shape)) for shape in shapes), np.zeros((2, _MOST_LINES)))  # type: ignore[call-arg]


@_quick
def _list_lines(state: Array, rules: Rules, last: float, work: Scratch) -> int:
    """Up to this Q. Gives their number, or 0 for an impossible cell."""
    g = work.metric
    for term in range(6):
        g[term] = 0.0
        for value in range(len(rules.basis)):
            g[term] += state[value] * rules.basis[value, term]
    minors = (g[1] * g[2] - g[3] ** 2 / 4, g[0] * g[2] - g[4] ** 2 / 4, g[0] * g[1] - g[5] ** 2 / 4)
    determinant = g[0] * minors[0] + (g[3] * g[4] * g[5] - g[1] * g[4] ** 2 - g[2] * g[5] ** 2) / 4
    if g[0] <= 0 or minors[2] <= 0 or determinant < 0.05 * g[0] * g[1] * g[2] or determinant <= 0:
        return 0
    if min(minors) < _EDGES[0] ** 2 * determinant or max(minors) > _EDGES[1] ** 2 * determinant:
        return 0
    most_h, most_k = (
        int(math.sqrt(last * minors[0] / determinant)),
        int(math.sqrt(last * minors[1] / determinant)),
    )
    count, system, centring = 0, rules.system, rules.centring
    for h in range(most_h + 1):
        for k in range(
            -most_k if system == TRICLINIC and h else 0, (h if system >= UNIAXIAL else most_k) + 1
        ):
            linear, constant = g[3] * k + g[4] * h, g[0] * h * h + g[1] * k * k + g[5] * h * k
            room = linear * linear - 4 * g[2] * (constant - last)
            if room < 0 or (centring == 1 and (h + k) % 2):
                continue
            lowest = math.ceil((-linear - math.sqrt(room)) / (2 * g[2]))
            highest = math.floor((-linear + math.sqrt(room)) / (2 * g[2]))
            if system >= ORTHORHOMBIC or (h == 0 and (k == 0 or system == MONOCLINIC)):
                lowest = 1 if h == 0 and k == 0 else 0
            for m in range(lowest, (min(highest, k) if system == CUBIC else highest) + 1):
                if (centring == 2 and (h + k + m) % 2) or (centring == 3 and ((h + k) % 2 or (k + m) % 2)):
                    continue
                if centring == 4 and (k - h + m) % 3 and (h - k + m) % 3:
                    continue
                if count == _MOST_LINES:
                    return 0
                work.hkl[0, count], work.hkl[1, count], work.hkl[2, count] = h, k, m
                work.q[count] = constant + m * (linear + g[2] * m)
                count += 1
    return count


@_quick
def _measure_spacing(peaks: PeakList, count: int, last: float, work: Scratch) -> None:
    """Counting, not a formula, since the lines of one short axis crowd where few would be expected."""
    below = work.below
    for place in range(_BINS + 1):
        below[place] = 0
    for line in range(count):
        below[min(int(_BINS * math.sqrt(work.q[line] / last)), _BINS - 1) + 1] += 1
    for place in range(_BINS):
        below[place + 1] += below[place]
    for peak in range(len(peaks.q)):
        place = int(_BINS * math.sqrt(peaks.q[peak] / last))
        low, high = max(place - _WINDOW, 0), min(place + _WINDOW + 1, _BINS)
        per_root = (below[high] - below[low] + 0.5) * _BINS / (high - low) / math.sqrt(last)
        work.spacing[peak] = 2 * math.sqrt(peaks.q[peak]) / per_root


@_quick
def _prepare(state: Array, peaks: PeakList, rules: Rules, work: Scratch) -> int:
    """Lists the lines with their terms and their spacing, and gives their number."""
    last, basis = _REACH * peaks.q[-1], rules.basis
    count = _list_lines(state, rules, last, work)
    _measure_spacing(peaks, count, last, work)
    for value in range(len(basis)):
        for line in range(count):
            h, k, m = work.hkl[0, line], work.hkl[1, line], work.hkl[2, line]
            squares = basis[value, 0] * h * h + basis[value, 1] * k * k + basis[value, 2] * m * m
            mixed = basis[value, 3] * k * m + basis[value, 4] * h * m + basis[value, 5] * h * k
            work.terms[value, line] = squares + mixed
    return count


@_quick
def _solve(matrix: Array, size: int) -> None:
    """By Gauss and Jordan, with a little damping for a value that no line has. The last column gets it."""
    for one in range(size):
        matrix[one, one] = matrix[one, one] * (1 + 1e-7) + 1.0
        for other in range(size):
            factor = 0.0 if other == one else matrix[other, one] / matrix[one, one]
            for column in range(one, size + 1):
                matrix[other, column] -= factor * matrix[one, column]
    for one in range(size):
        matrix[one, size] /= matrix[one, one]


@_quick
def fit_peaks(state: Array, peaks: PeakList, rules: Rules, work: Scratch) -> float:
    """Gives each peak its nearest line, and fits the state in place, a few times over.

    Gives the score: the log odds of the peaks under this cell, against peaks at random.
    """
    size, zero, matrix, score = len(state), len(state) - 1, work.matrix, IMPOSSIBLE
    for roughness in _ROUGHNESS:
        count = _prepare(state, peaks, rules, work)
        if count < 2:
            return IMPOSSIBLE
        matrix.fill(0.0)
        matrix[zero, zero], matrix[zero, size] = _ZERO_SPREAD**-2, -state[zero] / _ZERO_SPREAD**2
        score = -_PRICE * zero - 2 * math.log1p((state[zero] / _ZERO_SPREAD) ** 2 / 3)
        for peak in range(len(peaks.q)):
            by_zero, spacing, sigma = peaks.by_zero[peak], work.spacing[peak], peaks.sigma[peak]
            wanted, nearest = peaks.q[peak] - state[zero] * by_zero, 0
            for line in range(count):
                if abs(work.q[line] - wanted) < abs(work.q[nearest] - wanted):
                    nearest = line
            gap = wanted - work.q[nearest]
            # Lines that crowd within the error of a peak count as one.
            odds = _HEIGHT_3 / (1 + (gap / sigma) ** 2 / 3) ** 2 * math.sqrt((spacing / sigma) ** 2 + 4)
            score += math.log(peaks.foreign[peak] + (1 - peaks.foreign[peak]) * odds)
            variance = sigma**2 + (roughness * spacing) ** 2
            for one in range(size):
                factor = variance / (variance + gap**2 / 3) ** 2
                factor *= by_zero if one == zero else work.terms[one, nearest]
                matrix[one, size] += factor * gap
                for other in range(size):
                    matrix[one, other] += factor * (by_zero if other == zero else work.terms[other, nearest])
        _solve(matrix, size)
        for one in range(size):
            state[one] += matrix[one, size]
    return score


@_quick
def _begin(state: Array, count: int, rules: Rules, work: Scratch, walk: Walk) -> None:
    zero, g, spreads = len(state) - 1, work.metric, walk.covariance[0]
    spreads.fill(0.0)
    spreads[zero, zero], walk.mean[0, zero] = _START_ZERO**2, 0.0
    for line in range(count):
        walk.q[0, line], walk.variance[0, line] = work.q[line], 0.0
    for value in range(zero):
        own = rules.basis[value]
        of_angle = (own[3] ** 2 * g[1] * g[2] + own[4] ** 2 * g[0] * g[2] + own[5] ** 2 * g[0] * g[1]) / 4
        size = state[value] ** 2 if own[0] + own[1] + own[2] > 0 else of_angle
        walk.mean[0, value], spreads[value, value] = state[value], _START_SPREAD**2 * size
        for line in range(count):
            walk.variance[0, line] += work.terms[value, line] ** 2 * spreads[value, value]


@_quick
def _walk_on(
    first: int,
    count: int,
    zero: int,
    peaks: PeakList,
    spacing: Array,
    terms: Array,
    walk: Walk,
    chances: Array,
) -> int:
    """From this peak until the walk fails. Gives the peaks taken, and notes the chance of each choice."""
    mean, covariance, q, variance, with_zero, odds, spare = walk
    density, along, pull, top = spare[0], spare[1], np.zeros(7), odds[first]
    for at in range(first, len(peaks.q)):
        if odds[at] < max(top - _SETBACK, _HOPELESS):
            return at
        by_zero, foreign, total = peaks.by_zero[at], peaks.foreign[at], 0.0
        wanted = peaks.q[at] - mean[at, zero] * by_zero
        own = peaks.sigma[at] ** 2 + covariance[at, zero, zero] * by_zero**2
        share = _HEIGHT_5 * (1 - foreign) * spacing[at]
        for line in range(count):
            spread = variance[at, line] + 2 * by_zero * with_zero[at, line] + own
            bell = spread / (spread + (wanted - q[at, line]) ** 2 / 3)
            density[line] = share * bell * bell * bell / math.sqrt(abs(spread))
            total += density[line]
        odds[at + 1] = odds[at] + math.log(foreign + total)
        top, draw, chosen = max(top, odds[at + 1]), np.random.random() * (foreign + total) - foreign, -1
        while draw > 0 and chosen < count - 1:
            chosen += 1
            draw -= density[chosen]
        chances[at] = 1.0 if chosen < 0 else density[chosen] / (foreign + total)
        spread = peaks.sigma[at] ** 2
        for one in range(zero + 1):
            pull[one] = covariance[at, one, zero] * by_zero
            for other in range(zero):
                pull[one] += covariance[at, one, other] * terms[other, chosen]
            spread += pull[one] * (by_zero if one == zero else terms[one, chosen])
        gain = 0.0 if chosen < 0 else 1 / spread  # a foreign peak changes nothing
        step = gain * (wanted - q[at, chosen])
        for one in range(zero + 1):
            mean[at + 1, one] = mean[at, one] + step * pull[one]
            for other in range(zero + 1):
                covariance[at + 1, one, other] = covariance[at, one, other] - gain * pull[one] * pull[other]
        for value in range(zero):
            factor, kept = pull[value], 1.0 if value else 0.0
            for line in range(count):
                along[line] = kept * along[line] + factor * terms[value, line]
        # One loop for each array, so that the compiler does several passes at once.
        of_zero = gain * pull[zero]
        for line in range(count):
            q[at + 1, line] = q[at, line] + step * along[line]
        for line in range(count):
            variance[at + 1, line] = variance[at, line] - gain * along[line] ** 2
        for line in range(count):
            with_zero[at + 1, line] = with_zero[at, line] - of_zero * along[line]
    return len(peaks.q)


@_quick
def search(
    states: Array, counts: Array, peaks: PeakList, rules: Rules, seed: int, work: Scratch, walk: Walk
) -> Array:
    """From each of the (n, k + 1) states, once it is scaled to have its count of lines.

    Each is replaced by the best state that its walks found. Gives their scores.
    """
    np.random.seed(seed)
    zero, scores = states.shape[1] - 1, np.zeros(len(states))
    trial, chances, spacing = np.zeros(zero + 1), np.zeros(len(peaks.q)), np.zeros(len(peaks.q))
    fitting = Scratch(work.hkl, work.q, spacing, work.below, work.terms.copy(), work.matrix, work.metric)
    for run in range(len(states)):
        state, scores[run] = states[run], IMPOSSIBLE
        count = _list_lines(state, rules, peaks.q[-1], work)
        for value in range(zero):
            state[value] *= ((count + 1) / counts[run]) ** 0.7 if count else 1.0
        count = _prepare(state, peaks, rules, work)
        _begin(state, count, rules, work, walk)
        # A literal 0 for the first peak would make the compiler build the walk twice.
        left, first, record = _WALKS if count > 1 else 0, 0 * count, _WORTH_A_FIT
        while left > 0:
            taken = _walk_on(first, count, zero, peaks, work.spacing, work.terms, walk, chances)
            left, first, forks, top = left - 1, 0, 0, 0.0
            for at in range(taken):
                top = max(top, walk.odds[at + 1])
                if chances[at] < _DOUBTFUL:  # later ones are likelier, since they are quicker to try
                    forks += 1
                    first = at if np.random.random() * (forks + 1) < 2 else first
            if top > record:
                left, record = 2 * _WALKS, top + 0.5
                for value in range(zero + 1):
                    trial[value] = walk.mean[taken, value]
                score = fit_peaks(trial, peaks, rules, fitting)
                for value in range(zero + 1):
                    state[value] = trial[value] if score > scores[run] else state[value]
                scores[run] = max(score, scores[run])
    return scores
