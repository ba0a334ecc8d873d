import gemmi
import numpy as np
import pytest
from simulation import cell_for

from kh_phase import InputError
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.group_enumeration import groups_in_laue_class
from kh_phase.crystal.group_names import conventional_origin, name_group, parse_space_group
from kh_phase.crystal.operators import format_operator, parse_operator
from kh_phase.crystal.symmetry import SpaceGroup

HKL = np.random.default_rng(0).integers(-4, 5, (400, 3)).astype(np.int32)


def test_reflection_classes_agree_with_gemmi_in_every_setting():
    for entry in gemmi.spacegroup_table():
        group, operations = SpaceGroup.from_gemmi(entry), entry.operations()
        assert (group.is_absent(HKL) == operations.systematic_absences(HKL)).all(), entry
        assert (group.is_centric(HKL) == operations.centric_flag_array(HKL)).all(), entry
        assert (group.epsilon(HKL) == operations.epsilon_factor_without_centering_array(HKL)).all(), entry


def test_every_group_is_named_on_any_origin():
    rng = np.random.default_rng(1)
    for number in range(1, 231):
        group = parse_space_group(str(number))
        moved = group.shifted(rng.random(3))
        assert name_group(moved, cell_for(group, 1000)).number == number
        restored = moved.shifted(conventional_origin(moved))
        assert not group.is_centrosymmetric or not restored.inversion_centre.any()


def test_enumeration_holds_every_tabulated_group():
    enumerated = {}
    for entry in gemmi.spacegroup_table_itb():
        group = SpaceGroup.from_gemmi(entry)
        primitive = group.transformed(Cell(10, 10, 10).reduced_basis(group.centring))
        key = frozenset(rotation.tobytes() for rotation in primitive.proper_rotations)
        if key not in enumerated:
            enumerated[key] = groups_in_laue_class(primitive)
        assert sum(g.origin_matching(primitive) is not None for g in enumerated[key]) == 1, entry


@pytest.mark.parametrize("symbol", ["C2/c", "Fdd2", "I41/a", "R-3c", "Pa-3", "P21/c"])
def test_groups_are_named_on_unconventional_axes(symbol):
    group = parse_space_group(symbol)
    cell = cell_for(group, 2000)
    basis = cell.reduced_basis(group.centring) @ [[1, 1, 0], [0, 1, 0], [0, 1, 1]]
    name = name_group(group.transformed(basis), cell.transformed(basis))
    assert name.number == gemmi.SpaceGroup(symbol).number and not name.tabulated


@pytest.mark.parametrize("name", ["P2(1)/c", "P21/c", "p 1 21/c 1", "14", "P2(1)_c", "P2_1/c"])
def test_spellings_of_one_group(name):
    assert sorted(parse_space_group(name).triplets()) == sorted(
        ["x, y, z", "-x, y+1/2, -z+1/2", "-x, -y, -z", "x, -y+1/2, z+1/2"]
    )


def test_settings_are_kept_and_centres_are_at_the_origin():
    assert name_group(parse_space_group("P21/n"), Cell(5, 6, 7, 90, 95, 90)).symbol == "P21/n"
    for symbol in ("Fd-3m", "Pnnn", "P4/nmm", "227"):
        assert not parse_space_group(symbol).inversion_centre.any()
    assert len(parse_space_group("R-3", Cell(7, 7, 7, 80, 80, 80)).centring) == 1
    assert len(parse_space_group("R-3", Cell(7, 7, 9, 90, 90, 120)).centring) == 3


@pytest.mark.parametrize("name", ["", "0", "231", "P5", "é"])
def test_unknown_groups_are_refused(name):
    with pytest.raises(InputError, match="unknown space group"):
        parse_space_group(name)


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        (".5-X, 0.33+y , Z+0.6667", "-x+1/2, y+1/3, z+2/3"),
        ("-y,X-Y,-1/4+z", "-y, x-y, z+3/4"),
        ("0.123-x,y,z", "-x+0.12300, y, z"),
    ],
)
def test_operators(text, plain):
    assert format_operator(*parse_operator(text)) == plain


@pytest.mark.parametrize(
    "texts", [["-y,x,z"], ["-x,y+1/3,-z"], ["-x,y,-z", "x,-y,-z"], ["x+1/3,y,z"], ["x+y,y,z"]]
)
def test_operators_that_form_no_group(texts):
    with pytest.raises(InputError, match="no (space )?group"):
        SpaceGroup.from_operators(map(parse_operator, texts))


@pytest.mark.parametrize(
    "numbers", [(0, 5, 5), (5, 5, 5, 60, 60, 130), (5, 5, float("nan")), (5, 5, 5, 90, 90, 180)]
)
def test_impossible_cells(numbers):
    with pytest.raises(InputError, match="impossible cell"):
        Cell(*numbers)


@pytest.mark.parametrize("symbol", ["P1", "C2", "I222", "F222", "R3"])
def test_reduced_axes_are_as_short_as_gemmis(symbol):
    rng, centring = np.random.default_rng(0), parse_space_group(symbol).centring
    for _ in range(20):
        cell = Cell(*rng.uniform(4, 25, 3), *rng.uniform(70, 115, 3))
        vector = gemmi.GruberVector(gemmi.UnitCell(*cell.parameters), symbol[0])
        vector.niggli_reduce()
        lengths = cell.transformed(cell.reduced_basis(centring)).lengths
        assert lengths == pytest.approx(vector.get_cell().parameters[:3])
