"""Solvent and ions that are whole molecules in several places, in simulated crystals."""

from dataclasses import replace

import numpy as np
import pytest
from disordered import CHLOROPHENYL, site_errors
from from_smiles import shaped
from molecules import points_of
from scipy.spatial.transform import Rotation
from simulation import packed, simulate

import kh_phase
from kh_phase.crystal.composition import Composition

HOST = [*CHLOROPHENYL, ("H", 0, 0.93, 1, 120, 2, 180)]


def solvate(smiles, shares, turns, volume=480):
    """Chlorobenzene, and above its ring a guest that is turned by each of these rotation vectors."""
    ring, (names, points) = points_of(HOST), shaped(smiles)
    copies = [Rotation.from_rotvec(own).apply(points) + ring[:6].mean(axis=0) + [0, 0, 5] for own in turns]
    elements = [row[0] for row in HOST] + names * len(shares)
    crystal = packed("P-1", elements, np.vstack([ring, *copies]), volume)
    copy = np.repeat(np.arange(len(shares) + 1), [len(HOST), *[len(names)] * len(shares)])
    return replace(
        crystal,
        occupancy=np.array([1, *shares])[copy],
        u_iso=0.03 + 0.01 * (copy > 0) + 0.01 * crystal.is_hydrogen,
        parts=copy,
    )


def assert_found(refinement, true):
    distances, errors = site_errors(refinement.structure, true, (true.part != 0) & ~true.is_hydrogen)
    assert distances.max() < 0.15 and np.abs(errors).max() < 0.04
    assert refinement.structure.contents() == pytest.approx(true.contents(), abs=0.2)


def test_solvent_that_is_partly_there_is_one_molecule_with_one_occupancy():
    true = solvate("CS(C)=O", [0.45], [[0, 0, 0]])
    dataset = simulate(true, 0.83, composition=Composition({"C": 12, "H": 10, "Cl": 2}))
    refinement = kh_phase.solve(dataset, refine=True, jobs=1).refinement
    assert_found(refinement, true)
    (group,) = refinement.disorder
    assert (group.kind, group.name) == ("partly there", "DMSO")
    assert [own.formula for own in refinement.moieties] == ["C6 H5 Cl", "C2 H6 O S"]


def test_three_parts_are_found_and_come_back_from_the_file(tmp_path):
    true = solvate("ClC(Cl)Cl", [0.45, 0.33, 0.22], Rotation.random(3, random_state=0).as_rotvec(), 520)
    for seed in range(5):  # the search finds all three only in some runs
        solution = kh_phase.solve(simulate(true, 0.8), refine=True, jobs=1, seed=seed)
        if [own.kind for own in solution.refinement.disorder] == ["three parts"]:
            break
        assert solution.grade == "check"
    assert_found(solution.refinement, true)
    kh_phase.write(solution, tmp_path)
    assert "SUMP" in (tmp_path / "simulated_a.res").read_text()
    again = kh_phase.refine(tmp_path / "simulated_a.res", as_given=True)
    assert again.r1 == pytest.approx(solution.refinement.r1, abs=0.001)
    assert again.structure.occupancy == pytest.approx(solution.structure.occupancy, abs=0.01)
