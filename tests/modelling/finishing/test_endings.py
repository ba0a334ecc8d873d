"""A refinement that cannot go on keeps what it has."""

import numpy as np
import pytest
from users_files import Job, crystal_from, note_with

from kh_phase.modelling import watch
from kh_phase.modelling.finishing import procedure


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path, crystal_from("c1cc(Cl)ccc1CC(O)C"))


def test_a_step_that_fails_leaves_the_sound_ones(job, monkeypatch):
    def fail(_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(procedure, "propose_masks", fail)
    refinement = job.refine("*")
    assert (
        refinement.outcome == "refined" and refinement.r1 < 0.025 and note_with(refinement, "step", "failed")
    )


def test_a_stop_is_obeyed_within_a_cycle(job, monkeypatch):
    monkeypatch.setattr(watch, "_ASKING_INTERVAL", 0)
    asked = []
    refinement = job.refine("*", progress=lambda state: asked.append(state.cycles) or True)
    assert refinement.ended_by == "interruption" and asked[0] == refinement.cycles == 0
    assert refinement.structure.sites == pytest.approx(job.true.without_hydrogen().sites, abs=1e-5)
