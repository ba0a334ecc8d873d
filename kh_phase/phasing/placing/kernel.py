"""The cost of a placement with its gradient, and the descent to a minimum. All of it is compiled.

Points are (n, 3), Cartesian in Å. Loops over reflections and over images use single precision and no calls,
so that the compiler does many of their passes at once. It is one file because numba's cache does not notice a
change to a function that lies in another.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array
from ...maxdet.compiling import compiled

_quick = compiled(fastmath=True, nogil=True, error_model="numpy")
_F = np.float32
_SINE = (_F(6.2831640), _F(-41.337129), _F(81.340329), _F(-70.989321))
_COSINE = (_F(0.9999932), _F(-19.735737), _F(64.659902), _F(-78.209163))
"""Polynomials in the turn, which give its sine and cosine to 1e-5 within a quarter turn of zero."""
_FIRST_MOVE, _LONGEST_MOVE = 0.3, 1.0
"""Å, for the atoms that a step moves most."""


class Amplitudes(NamedTuple):
    waves: Array
    """(operators, 4, reflections): turns per Å along x, y and z, and turns at the origin."""
    observed: Array
    """|E| times the root of its weight. The weights make the cost near 1 for an unrelated model."""
    factors: Array
    """What makes the same of the sum over atoms, but for a common scale."""
    is_centric: bool
    """Then only one of each pair of operators is listed."""
    overlap: Array = np.zeros((0, 0), _F)
    """(measurements, reflections), for a powder: each observed value is such a sum of the intensities."""


class Skeleton(NamedTuple):
    powers: Array
    """(n,): how strongly each atom scatters."""
    bodies: Array
    """(bodies, 2): the range of the atoms of each molecule."""
    rotors: Array
    """(rotors, 6): the four atoms of the angle, and the range of those that turn. Outer ones come last."""
    preferences: Array
    """(rotors, 3, 2): Fourier terms of the cost of the angle."""


class Packing(NamedTuple):
    axes: Array
    to_fractional: Array
    operators: Array
    """(operators, 3, 4), on fractional coordinates."""
    within: Array
    """(n, operators·n): 1/r² for the least distance r of each atom from each image; large if there is
    none."""
    beyond: Array
    """The same for images in another cell, which are never of the same molecule."""
    has_short_axis: bool
    """Whether an atom can touch two images of another along the first axis."""
    weight: float
    ties: Array
    """(ties, 4): a body, an operator, an atom, and the atom that must lie at its image."""
    tie_weight: float


@_quick
def turn(points: Array, start: int, end: int, pivot: Array, axis: Array, angle: float) -> None:
    """In place, about an axis of any length."""
    length = np.sqrt(axis[0] ** 2 + axis[1] ** 2 + axis[2] ** 2) + 1e-12
    u, v, w = axis[0] / length, axis[1] / length, axis[2] / length
    cosine, sine, (px, py, pz) = np.cos(angle), np.sin(angle), (pivot[0], pivot[1], pivot[2])
    for atom in range(start, end):
        x, y, z = points[atom, 0] - px, points[atom, 1] - py, points[atom, 2] - pz
        along = (u * x + v * y + w * z) * (1 - cosine)
        points[atom, 0] = px + x * cosine + (v * z - w * y) * sine + u * along
        points[atom, 1] = py + y * cosine + (w * x - u * z) * sine + v * along
        points[atom, 2] = pz + z * cosine + (u * y - v * x) * sine + w * along


@_quick
def torsion_angles(points: Array, rotors: Array) -> Array:
    """In radians."""
    angles = np.empty(len(rotors))
    for number, (a, b, c, d) in enumerate(rotors[:, :4]):
        axis = points[c] - points[b]
        one, other = np.cross(points[b] - points[a], axis), np.cross(axis, points[d] - points[c])
        sine = np.sum(np.cross(one, other) * axis) / np.sqrt(np.sum(axis * axis))
        angles[number] = np.arctan2(sine, np.sum(one * other))
    return angles


@_quick
def twist(points: Array, rotors: Array, changes: Array) -> None:
    """In place: turns each rotor by its change."""
    axis = np.empty(3)
    for number in range(len(rotors)):
        b, c = rotors[number, 1], rotors[number, 2]
        for k in range(3):
            axis[k] = points[c, k] - points[b, k]
        turn(points, rotors[number, 4], rotors[number, 5], points[c], axis, changes[number])


@_quick
def _of_amplitudes(real: Array, imaginary: Array, data: Amplitudes) -> float:
    """The misfit of these structure factors. Each is replaced by 2π times the derivative by it."""
    count = len(real)
    product, norm, total = _F(0), _F(0), _F(0)
    for h in range(count):
        calculated = data.factors[h] * np.sqrt(real[h] * real[h] + imaginary[h] * imaginary[h])
        product += calculated * data.observed[h]
        norm += calculated * calculated
        total += data.observed[h] * data.observed[h]
    scale = product / norm
    for h in range(count):
        size, factor = (
            np.sqrt(real[h] * real[h] + imaginary[h] * imaginary[h]) + _F(1e-6),
            scale * data.factors[h],
        )
        pull = _F(4 * np.pi) * (factor * size - data.observed[h]) * factor / size
        real[h] *= pull
        imaginary[h] *= pull
    return float(total - scale * product)


@_quick
def _of_sums(real: Array, imaginary: Array, data: Amplitudes) -> float:
    """The same, where lines overlap."""
    overlap, count = data.overlap, len(real)
    intensity, pull, sums = np.zeros(count, _F), np.zeros(count, _F), np.zeros(len(overlap), _F)
    for h in range(count):
        intensity[h] = real[h] * real[h] + imaginary[h] * imaginary[h]
    product, norm, total = _F(0), _F(1e-20), _F(0)
    for row in range(len(overlap)):
        value = _F(0)
        for h in range(count):
            value += overlap[row, h] * intensity[h]
        sums[row] = value
        product += value * data.observed[row]
        norm += value * value
        total += data.observed[row] * data.observed[row]
    scale = max(product, _F(0)) / norm
    for row in range(len(overlap)):
        factor = _F(8 * np.pi) * scale * (scale * sums[row] - data.observed[row])
        for h in range(count):
            pull[h] += factor * overlap[row, h]
    for h in range(count):
        real[h] *= pull[h]
        imaginary[h] *= pull[h]
    return float(total - scale * product)


@_quick
def _misfit(points: Array, powers: Array, data: Amplitudes, slopes: Array, work: Array) -> float:
    """Σ(observed - k·calculated)² for the best k. Its derivatives by the points are put into slopes."""
    waves, count, cosines, sines = data.waves, len(data.factors), work[0], work[1]
    real, imaginary = np.zeros(count, _F), np.zeros(count, _F)
    for atom in range(len(points)):
        x, y, z, power = _F(points[atom, 0]), _F(points[atom, 1]), _F(points[atom, 2]), _F(powers[atom])
        for operator in range(len(waves) if power else 0):
            for h in range(count):
                phase = waves[operator, 0, h] * x + waves[operator, 1, h] * y + waves[operator, 2, h] * z
                phase += waves[operator, 3, h]
                half = _F(0.5) * (phase - np.rint(phase))
                square = half * half
                sine = half * (_SINE[0] + square * (_SINE[1] + square * (_SINE[2] + square * _SINE[3])))
                cosine = _COSINE[0] + square * (_COSINE[1] + square * (_COSINE[2] + square * _COSINE[3]))
                cosines[atom, operator, h] = power * (cosine * cosine - sine * sine)
                sines[atom, operator, h] = _F(2) * power * sine * cosine
            for h in range(count):
                real[h] += cosines[atom, operator, h]
                imaginary[h] += sines[atom, operator, h]
    if data.is_centric:
        imaginary[:] = 0
    misfit = _of_sums(real, imaginary, data) if len(data.overlap) else _of_amplitudes(real, imaginary, data)
    for atom in range(len(points)):
        x, y, z = _F(0), _F(0), _F(0)
        for operator in range(len(waves) if powers[atom] else 0):
            for h in range(count):
                term = imaginary[h] * cosines[atom, operator, h] - real[h] * sines[atom, operator, h]
                x += term * waves[operator, 0, h]
                y += term * waves[operator, 1, h]
                z += term * waves[operator, 2, h]
        slopes[atom, 0], slopes[atom, 1], slopes[atom, 2] = x, y, z
    return misfit


@_quick
def _images(points: Array, packing: Packing) -> Array:
    """(3, operators·n), fractional."""
    count, operators, inverse = len(points), packing.operators, packing.to_fractional
    images = np.empty((3, len(operators) * count), _F)
    for atom in range(count):
        x, y, z = points[atom, 0], points[atom, 1], points[atom, 2]
        u = x * inverse[0, 0] + y * inverse[1, 0] + z * inverse[2, 0]
        v = x * inverse[0, 1] + y * inverse[1, 1] + z * inverse[2, 1]
        w = x * inverse[0, 2] + y * inverse[1, 2] + z * inverse[2, 2]
        for number in range(len(operators)):
            for k in range(3):
                row = operators[number, k]
                images[k, number * count + atom] = row[0] * u + row[1] * v + row[2] * w + row[3]
    return images


@_quick
def _clashes(images: Array, packing: Packing, slopes: Array) -> float:
    """Σ(1 - r²/r₀²)² over atoms that are too near. Its derivatives are added to slopes."""
    axes, total, (along_a, along_b, along_c) = packing.axes, _F(0), (images[0], images[1], images[2])
    ax, ay, az, bx, by, bz = axes[0, 0], axes[0, 1], axes[0, 2], axes[1, 0], axes[1, 1], axes[1, 2]
    cx, cy, cz = axes[2, 0], axes[2, 1], axes[2, 2]
    for atom in range(len(slopes)):
        within, beyond = packing.within[atom], packing.beyond[atom]
        own_a, own_b, own_c = along_a[atom], along_b[atom], along_c[atom]
        cost, push_x, push_y, push_z = _F(0), _F(0), _F(0), _F(0)
        for second in range(1 + packing.has_short_axis):
            step = _F(second)
            for other in range(len(along_a)):
                u, v, w = own_a - along_a[other], own_b - along_b[other], own_c - along_c[other]
                i, j, k = np.rint(u), np.rint(v), np.rint(w)
                i += step if u > i else -step
                u, v, w = u - i, v - j, w - k
                x, y, z = u * ax + v * bx + w * cx, u * ay + v * by + w * cy, u * az + v * bz + w * cz
                near, far = within[other], beyond[other]
                inverse = near if i * i + j * j + k * k == _F(0) else far
                overlap = max(_F(1) - (x * x + y * y + z * z + _F(1e-3)) * inverse, _F(0))
                cost += overlap * overlap
                push_x += overlap * inverse * x
                push_y += overlap * inverse * y
                push_z += overlap * inverse * z
        total += cost
        # Each pair is met from both its ends.
        slopes[atom, 0] -= 8 * packing.weight * push_x
        slopes[atom, 1] -= 8 * packing.weight * push_y
        slopes[atom, 2] -= 8 * packing.weight * push_z
    return float(packing.weight * total)


@_quick
def _strain(images: Array, packing: Packing, slopes: Array) -> float:
    """How far molecules on symmetry elements are from having that symmetry. Derivatives are added to
    slopes."""
    total, lattice, gap, force, last = 0.0, np.zeros(3), np.zeros(3), np.zeros(3), -1
    for body, operator, atom, image in packing.ties:
        for k in range(3):
            gap[k] = images[k, image] - images[k, operator * len(slopes) + atom]
            lattice[k] = lattice[k] if body == last else np.rint(gap[k])
            gap[k] -= lattice[k]
        last = body
        for k in range(3):
            length = gap[0] * packing.axes[0, k] + gap[1] * packing.axes[1, k] + gap[2] * packing.axes[2, k]
            total += packing.tie_weight * length**2
            force[k] = 2 * packing.tie_weight * length
            slopes[image, k] += force[k]
        for i in range(3):
            by_image = (
                packing.axes[i, 0] * force[0] + packing.axes[i, 1] * force[1] + packing.axes[i, 2] * force[2]
            )
            for j in range(3):
                for k in range(3):
                    slopes[atom, k] -= (
                        by_image * packing.operators[operator, i, j] * packing.to_fractional[k, j]
                    )
    return total


@_quick
def _torque(points: Array, slopes: Array, start: int, end: int, pivot: Array) -> tuple[float, float, float]:
    about_x = about_y = about_z = 0.0
    for atom in range(start, end):
        x, y, z = points[atom, 0] - pivot[0], points[atom, 1] - pivot[1], points[atom, 2] - pivot[2]
        about_x += y * slopes[atom, 2] - z * slopes[atom, 1]
        about_y += z * slopes[atom, 0] - x * slopes[atom, 2]
        about_z += x * slopes[atom, 1] - y * slopes[atom, 0]
    return about_x, about_y, about_z


@_quick
def moved(start: Array, values: Array, skeleton: Skeleton) -> Array:
    """values holds the change of each rotor, and then for each body a shift and a Gibbs vector.

    A body turns about its first atom, which no rotor moves.
    """
    points, first = start.copy(), len(skeleton.rotors)
    twist(points, skeleton.rotors, values)
    for number, (begin, end) in enumerate(skeleton.bodies):
        shift, gibbs = values[first + 6 * number :], values[first + 6 * number + 3 :]
        angle = 2 * np.arctan(np.sqrt(gibbs[0] ** 2 + gibbs[1] ** 2 + gibbs[2] ** 2))
        turn(points, begin, end, start[begin], gibbs, angle)
        for atom in range(begin, end):
            for k in range(3):
                points[atom, k] += shift[k]
    return points


@_quick
def cost_of(
    start: Array,
    angles: Array,
    values: Array,
    skeleton: Skeleton,
    data: Amplitudes,
    packing: Packing,
    work: Array,
) -> tuple[float, float, Array]:
    """The whole cost, the part that is the squared misfit, and the gradient. angles are those of the
    start."""
    points, rotors = moved(start, values, skeleton), skeleton.rotors
    slopes, gradient = np.empty(points.shape), np.zeros(len(values))
    misfit, images = _misfit(points, skeleton.powers, data, slopes, work), _images(points, packing)
    cost = misfit + _clashes(images, packing, slopes) + _strain(images, packing, slopes)
    for number in range(len(rotors)):
        b, c = rotors[number, 1], rotors[number, 2]
        x, y, z = _torque(points, slopes, rotors[number, 4], rotors[number, 5], points[c])
        u, v, w = points[c, 0] - points[b, 0], points[c, 1] - points[b, 1], points[c, 2] - points[b, 2]
        gradient[number] = (u * x + v * y + w * z) / np.sqrt(u * u + v * v + w * w)
        for order in range(1, 4):
            even, odd = skeleton.preferences[number, order - 1]
            if even or odd:
                angle = order * (angles[number] + values[number])
                cost += even * np.cos(angle) + odd * np.sin(angle) + np.hypot(even, odd)
                gradient[number] += order * (odd * np.cos(angle) - even * np.sin(angle))
    for number, (begin, end) in enumerate(skeleton.bodies):
        at = len(rotors) + 6 * number
        for atom in range(begin, end):
            for k in range(3):
                gradient[at + k] += slopes[atom, k]
        x, y, z = _torque(points, slopes, begin, end, points[begin])
        u, v, w = values[at + 3], values[at + 4], values[at + 5]
        factor = 2 / (1 + u * u + v * v + w * w)
        gradient[at + 3] = factor * (x + y * w - z * v)
        gradient[at + 4] = factor * (y + z * u - x * w)
        gradient[at + 5] = factor * (z + x * v - y * u)
    return cost, misfit, gradient


@_quick
def _leverage(points: Array, skeleton: Skeleton) -> tuple[Array, Array]:
    """For each value, per unit: the sum of the squared moves of the atoms in Å², and how many atoms move."""
    first = len(skeleton.rotors)
    squares, counts = np.zeros(first + 6 * len(skeleton.bodies)), np.ones(first + 6 * len(skeleton.bodies))
    for number, (_, b, c, _, begin, end) in enumerate(skeleton.rotors):
        u, v, w = points[c, 0] - points[b, 0], points[c, 1] - points[b, 1], points[c, 2] - points[b, 2]
        for atom in range(begin, end):
            x, y, z = (
                points[atom, 0] - points[c, 0],
                points[atom, 1] - points[c, 1],
                points[atom, 2] - points[c, 2],
            )
            squares[number] += x * x + y * y + z * z - (x * u + y * v + z * w) ** 2 / (u * u + v * v + w * w)
        counts[number] = end - begin
    for number, (begin, end) in enumerate(skeleton.bodies):
        at = first + 6 * number
        squares[at : at + 3], counts[at : at + 6] = end - begin, end - begin
        for atom in range(begin, end):
            for k in range(3):
                for other in range(3):
                    squares[at + 3 + k] += (
                        4 * (other != k) * (points[atom, other] - points[begin, other]) ** 2
                    )
    return squares + 1, counts


@_quick
def descend(
    start: Array, skeleton: Skeleton, data: Amplitudes, packing: Packing, steps: int, to_beat: float
) -> tuple[Array, float, float]:
    """By BFGS. Gives the points, their cost and their squared misfit.

    It gives up once the present rate of gain would not bring the cost below to_beat in the steps that are
    left.
    """
    squares, counts = _leverage(start, skeleton)
    size, angles = len(squares), torsion_angles(start, skeleton.rotors)
    work = np.empty((2, len(start), len(data.waves), len(data.factors)), _F)
    values, inverse, rate = np.zeros(size), np.diag(1 / squares), 1.0
    cost, misfit, gradient = cost_of(start, angles, values, skeleton, data, packing, work)
    for step in range(steps):
        direction = -_times(inverse, gradient)
        move = np.sqrt(np.max(direction**2 * squares / counts)) + 1e-12
        direction *= _FIRST_MOVE / move if step == 0 else min(1.0, _LONGEST_MOVE / move)
        for _ in range(4):
            new_cost, new_misfit, new_gradient = cost_of(
                start, angles, values + direction, skeleton, data, packing, work
            )
            if new_cost < cost:
                break
            direction *= 0.3
        if not new_cost < cost:
            break
        _update(inverse, direction, new_gradient - gradient, step == 0)
        rate = cost - new_cost if step == 0 else 0.6 * rate + 0.4 * (cost - new_cost)
        values, cost, misfit, gradient = values + direction, new_cost, new_misfit, new_gradient
        if step > 3 and (cost - 0.5 * rate * (steps - step) > to_beat or rate < 2e-4 * cost):
            break
    return moved(start, values, skeleton), cost, misfit


@_quick
def _times(matrix: Array, vector: Array) -> Array:
    product = np.zeros(len(vector))
    for i in range(len(vector)):
        for j in range(len(vector)):
            product[i] += matrix[i, j] * vector[j]
    return product


@_quick
def _update(inverse: Array, step: Array, change: Array, is_first: bool) -> None:
    """In place: BFGS's estimate of the inverse curvature, from a step and its change of the gradient."""
    curvature = np.sum(step * change)
    if curvature <= 1e-12:
        return
    if is_first:
        inverse *= curvature / np.sum(change * _times(inverse, change))
    response = _times(inverse, change) / curvature
    factor = (1 + np.sum(change * response)) / curvature
    for i in range(len(step)):
        for j in range(len(step)):
            inverse[i, j] += factor * step[i] * step[j] - response[i] * step[j] - step[i] * response[j]
