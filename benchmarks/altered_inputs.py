"""Copies of a case with less, or wrong, information."""

from dataclasses import replace

import numpy as np

import kh_phase
from kh_phase.crystal.dataset import Records
from kh_phase.crystal.merging import merge
from kh_phase.crystal.structure import Structure
from kh_phase.crystal.twins import untwin
from kh_phase.io.formats.shelx_hkl import format_hkl
from kh_phase.io.formats.shelx_res import format_res

ALTERATIONS = (
    "none",
    "laue-only",
    "cell-only",
    "no-formula",
    "dummy-unit",
    "shuffle-merged",
    "shuffle-observations",
    "mismatch",
    "wedge",
    "diamond-cell",
    "ellipsoid",
)
MISSING_WEDGE, DIAMOND_OPENING = 60, 40
"""Degrees: what tilting by ±60° leaves out, and how far from its axis an anvil cell passes rays."""
ELLIPSOID = (0.8, 0.9, 1.05)
"""Å: the resolution along each of its axes."""
SHELLS = 20
SAME_CRYSTAL = 0.03
"""Cells whose edges all agree this closely may be one substance, measured twice."""


def shuffled(dataset, merged, rng):
    """Records whose intensities are permuted within resolution shells, so that no structure fits them."""
    data = untwin(dataset.observations)
    if merged:
        data = merge(data, dataset.space_group.proper_rotations)
    data = data.select(~dataset.space_group.is_absent(data.hkl))
    source = np.arange(len(data))
    by_resolution = np.argsort(dataset.cell.inverse_d_squared(data.hkl))
    for shell in np.array_split(by_resolution, np.clip(len(data) // 10, 1, SHELLS)):
        source[shell] = rng.permutation(shell)
    return Records(data.hkl, data.intensity[source], data.sigma[source])


def incomplete(dataset, alteration, rng):
    """The records that a limited tilt, or a diamond anvil cell, would give in a random orientation."""
    data = untwin(dataset.observations)
    data = merge(data, dataset.space_group.proper_rotations)
    rotations = dataset.space_group.laue_group().rotations
    axes = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    x, y, z = np.moveaxis(data.hkl @ rotations @ np.linalg.inv(dataset.cell.axes).T @ axes, -1, 0)
    if alteration == "wedge":
        is_reached = np.degrees(np.arctan2(np.abs(y), np.abs(z))) > MISSING_WEDGE / 2
    else:
        inverse_d = np.sqrt(x**2 + y**2 + z**2)
        theta = np.arcsin(np.minimum(inverse_d * 0.71073 / 2, 1))
        is_reached = np.degrees(np.arcsin(np.abs(z) / inverse_d) + theta) < DIAMOND_OPENING
    data = data.select(is_reached.any(axis=0))
    return Records(data.hkl, data.intensity, data.sigma)


def on_an_ellipsoid(dataset, rng):
    """The records of a crystal that diffracts further one way than another, as its symmetry allows."""
    data, cell = untwin(dataset.observations), dataset.cell
    rotations = dataset.space_group.laue_group().rotations
    axes = (
        np.eye(3)[rng.permutation(3)] if len(rotations) > 4 else np.linalg.qr(rng.standard_normal((3, 3)))[0]
    )
    scaled = data.hkl @ rotations @ np.linalg.inv(cell.axes).T @ axes * ELLIPSOID
    data = data.select(np.sum(scaled**2, axis=2).mean(axis=0) < 1)
    return Records(data.hkl, data.intensity, data.sigma)


def partner_of(path, paths, seed):
    """Another case, for its reflections. Every second is among the nearest in cell, and hardest to tell."""
    rng = np.random.default_rng([seed, paths.index(path)])
    own, others = kh_phase.read_model(path / "reference.cif"), []
    for other in paths:
        model = kh_phase.read_model(other / "reference.cif")
        distance = np.abs(np.log(model.cell.lengths / own.cell.lengths)).max()
        if distance > SAME_CRYSTAL:
            others.append((distance + (len(model.group) != len(own.group)), other))
    others.sort()
    return others[rng.integers(3 if paths.index(path) % 2 else len(others))][1]


def write_altered(dataset, alteration, folder, seed):
    records, group = dataset.records, dataset.space_group
    if alteration.startswith("shuffle"):
        records = shuffled(dataset, alteration == "shuffle-merged", np.random.default_rng(seed))
    if alteration in ("wedge", "diamond-cell"):
        records = incomplete(dataset, alteration, np.random.default_rng(seed))
    if alteration == "ellipsoid":
        records = on_an_ellipsoid(dataset, np.random.default_rng(seed))
    if alteration == "laue-only":
        group = group.laue_group()
    reflections, hklf = format_hkl(records)
    empty = Structure(dataset.cell, group, (), np.zeros((0, 3)), np.zeros(0), np.zeros(0))
    plain = replace(dataset, scattering=replace(dataset.scattering, custom={}))
    dropped = {"cell-only": ("LATT", "SYMM"), "no-formula": ("SFAC", "UNIT", "DISP", "   ")}.get(
        alteration, ()
    )
    lines = format_res(empty, plain, hklf, "altered", []).splitlines()
    if alteration == "dummy-unit":
        lines = ["UNIT" + " 1" * (len(own.split()) - 1) if own.startswith("UNIT") else own for own in lines]
    (folder / "altered.hkl").write_bytes(reflections)
    (folder / "altered.ins").write_text("\n".join(line for line in lines if not line.startswith(dropped)))
    return folder / "altered.ins"
