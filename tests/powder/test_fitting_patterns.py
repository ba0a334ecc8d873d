"""Shapes, lines and intensities, against sums that share no code with them."""

import gemmi
import numpy as np
import pytest
from patterns import ANGLES, BARITE, as_pattern, as_structure, example, shape_of

from kh_phase.crystal.cell import Cell
from kh_phase.crystal.group_names import name_group, parse_space_group
from kh_phase.powder.fitting.cell_fit import aligned, fit_inner_lines, fit_whole_pattern
from kh_phase.powder.fitting.lines import Lines
from kh_phase.powder.fitting.peaks import find_peaks
from kh_phase.powder.fitting.points import Points
from kh_phase.powder.fitting.profile import RATIO, ZERO, Profile, Shapes
from kh_phase.powder.groups import groups_on, weigh_absences
from kh_phase.powder.indexing.lattices import LATTICES
from kh_phase.powder.search.site_table import SiteTable


def fitted(pattern, cell, group):
    peaks = find_peaks(points := Points.of(pattern))
    cell, zero = aligned(peaks, cell, group)
    return fit_whole_pattern(
        points, fit_inner_lines(peaks, cell, group, zero).outline(), group, None, lambda: False
    )


def test_a_line_has_unit_area_and_the_slopes_of_finite_differences():
    points = Points.of(as_pattern(0 * ANGLES))
    profile, areas = Profile.of_peaks(points, np.array([15.0, 40.0]), 0.15), np.array([2.0, 3.0])
    shapes = Shapes(profile, points)
    assert shapes.matrix.sum(axis=0) * points.step == pytest.approx(1, abs=0.02)
    for place, slopes in enumerate(shapes.slopes(areas).T):
        step = 1e-7 * np.eye(len(profile.values))[place]
        change = (Shapes(profile.shifted(step), points).matrix - shapes.matrix) @ areas / 1e-7
        assert np.abs(change - slopes).max() < 0.01 * np.abs(slopes).max()


@pytest.mark.parametrize(
    ("symbol", "cell"),
    [
        ("P-1", (5, 6, 7, 80, 95, 100)),
        ("C2/c", (9, 6, 7, 90, 110, 90)),
        ("P63/m", (9, 9, 7, 90, 90, 120)),
        ("R-3", (9, 9, 12, 90, 90, 120)),
        ("I41/a", (8, 8, 11, 90, 90, 90)),
        ("Pa-3", (9, 9, 9, 90, 90, 90)),
    ],
)
def test_lines_and_sites_are_those_of_gemmi(symbol, cell):
    group, entry = parse_space_group(symbol), gemmi.SpaceGroup(symbol + ":2" * (symbol == "I41/a"))
    lines = Lines.of(Cell(*cell), group, (0, 1 / 1.71))
    unique = gemmi.make_miller_array(gemmi.UnitCell(*cell), entry, 1.71)
    reflections = lines.reflections(group)
    assert len(reflections.hkl) == len(unique) and reflections.multiplicity.sum() == len(lines.hkl)
    assert len(lines) <= len(unique) and np.all(np.diff(reflections.line) >= 0)
    table = SiteTable(Cell(*cell), group, reflections.hkl)
    for site in (table.multiplicity.argmin(), table.multiplicity.argmax()):
        images = np.array([own.apply_to_xyz(table.sites[site].tolist()) for own in entry.operations()])
        images = np.unique(images.round(5) % 1, axis=0) if site == table.multiplicity.argmin() else images
        assert len(np.unique((images % 1).round(4) % 1, axis=0)) == table.multiplicity[site]
        sums = np.cos(2 * np.pi * images @ reflections.hkl.T).mean(axis=0) * table.multiplicity[site]
        assert table.waves(site, 1)[0] == pytest.approx(sums, abs=0.01)


@pytest.mark.parametrize(("wavelengths", "ratio"), [(example.COPPER, 0.5), (example.COPPER[:1], 0)])
def test_a_pawley_fit_finds_the_cell_the_zero_the_doublet_and_the_absences(wavelengths, ratio):
    pattern, lattice = as_pattern(shape_of(*BARITE, wavelengths=wavelengths, zero=-0.08)), LATTICES[3]
    found = fitted(pattern, Cell(*np.multiply(BARITE[0][:3], 1.003)), lattice.group)
    assert found.cell.parameters == pytest.approx(BARITE[0], rel=5e-4)
    assert found.fit.profile.instrument[[ZERO, RATIO]] == pytest.approx((-0.08, ratio), abs=0.04)
    assert found.fit.variance < 3 and found.unexplained_share() < 0.001
    best = weigh_absences(found, groups_on(lattice), found.fit.variance)[0]
    assert {str(name_group(own, found.cell)) for own in best.groups} == {"Pnma", "Pn21a"}


def test_a_foreign_line_is_listed_and_leaves_the_cell_alone():
    shape, true = shape_of(*BARITE) + 0.2 / (1 + ((ANGLES - 35) / 0.05) ** 2), as_structure(*BARITE)
    found = fitted(as_pattern(shape), true.cell, true.group)
    strongest = max(found.fit.foreign_lines(), key=lambda own: own.share)
    assert strongest.two_theta == pytest.approx(35, abs=0.03) and 0.01 < strongest.share < 0.05
    assert found.cell.parameters == pytest.approx(BARITE[0], rel=5e-4)
