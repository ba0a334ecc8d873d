"""The one loop and its score: what is kept, what is logged, and that the number of jobs changes nothing."""

from dataclasses import replace

import numpy as np
import pytest
from disordered import trifluoromethyl, turned_group
from simulation import simulate

import kh_phase
from kh_phase._support.parallel.work import Clock
from kh_phase.modelling.cycles import Cycles
from kh_phase.modelling.grafting import grafted
from kh_phase.modelling.improve import decide
from kh_phase.modelling.move import Move
from kh_phase.modelling.score import Score
from kh_phase.modelling.task import RefinementTask
from kh_phase.modelling.watch import Watch
from kh_phase.modelling.workspace import Workspace
from kh_phase.refinement.model import FreeOccupancy, Model


@pytest.fixture(scope="module")
def atoms(caffeine_model):
    return replace(caffeine_model.without_hydrogen(), names=tuple(caffeine_model.without_hydrogen().labels()))


def workspace(structure, true):
    work = Workspace(
        RefinementTask(simulate(true, 0.9), Model(structure), False), Cycles(Watch(Clock(np.inf), None))
    )
    work.refined()
    return work


def renamed(model, atom, element):
    elements = (*model.structure.elements[:atom], element, *model.structure.elements[atom + 1 :])
    return replace(model, structure=replace(model.structure, elements=elements))


def test_the_best_of_rivals_is_kept_and_every_move_is_logged(atoms):
    oxygen = atoms.elements.index("O")
    work = workspace(renamed(Model(atoms), oxygen, "C").structure, atoms)

    def propose(work):
        for element in "NOS":
            yield Move(element, (atoms.labels()[oxygen],), renamed(work.frame, oxygen, element))

    assert [move.kind for move in decide(work, [propose])] == ["O"]
    assert sorted(work.refined().structure.elements) == sorted(atoms.elements)
    log = {line.kind: line for line in work.log}
    assert log["S"].gain < 0 < log["N"].gain < log["O"].gain
    assert [line.kind for line in work.log if line.is_kept] == ["O"]


def test_an_atom_that_only_fits_noise_does_not_pay_for_its_parameters(atoms):
    work = workspace(atoms, atoms)
    faint = replace(
        atoms.select([0]), sites=np.array([[0.5, 0.5, 0.5]]) + 0.07, occupancy=np.full(1, 0.01), names=("O9",)
    )
    model = Model(work.frame.structure.joined(faint), (FreeOccupancy((len(atoms),)),))
    assert decide(work, [lambda _: [Move("new atom", (), model)]]) == []
    (line,) = work.log
    assert line.score.parameters > 1 and line.gain < 0


def test_a_move_that_is_not_allowed_is_only_logged(atoms):
    work = workspace(atoms, atoms)
    before = work.fit
    move = Move(
        "element", (atoms.labels()[0],), renamed(work.frame, 0, "S"), tested=Score(-9), is_allowed=False
    )
    assert decide(work, [lambda _: [move]]) == [] and work.fit is before
    assert [(line.gain, line.is_kept) for line in work.log] == [(9, False)]


def test_the_prior_prefers_a_sound_molecule(atoms):
    scorer, stray = workspace(atoms, atoms).scorer, atoms.sites.copy()
    stray[0] += np.array([0.35, 0, 0]) @ np.linalg.inv(atoms.cell.axes)
    smeared = replace(atoms, u_aniso=None, u_iso=np.append(0.5, atoms.u_iso[1:]))
    misnamed = renamed(Model(atoms), atoms.elements.index("N"), "F").structure
    for spoilt in (replace(atoms, sites=stray), smeared, misnamed):
        assert scorer.prior(Model(spoilt)) > scorer.prior(Model(atoms)) + 3


def test_moves_on_other_atoms_combine_in_either_order(atoms):
    frame, labels = Model(atoms), atoms.labels()
    dropped = (frame.select(np.arange(len(atoms)) != 1), {labels[1]})
    freed = (renamed(frame, 5, "S").with_ties([FreeOccupancy((5,))]), {labels[5]})
    for first, second in ((dropped, freed), (freed, dropped)):
        model = grafted(grafted(frame, frame, *first), frame, *second)
        assert model.structure.labels() == [name for name in labels if name != labels[1]]
        assert model.structure.elements[4] == "S" and [tie.atoms for tie in model.ties] == [(4,)]


def test_regions_that_are_searched_side_by_side_give_the_same_model():
    dataset = simulate(turned_group(trifluoromethyl, (10, 65), 0.6), 0.83)
    solution = kh_phase.solve(dataset, jobs=1)
    one, two = (kh_phase.refine(solution, jobs=jobs) for jobs in (1, 2))
    assert len(one.disorder) == 1 and one.structure.labels() == two.structure.labels()
    assert one.structure.sites == pytest.approx(two.structure.sites, abs=1e-5)
