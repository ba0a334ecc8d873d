"""The public functions take paths where a user would pass one, and name an argument of the wrong type."""

import inspect

import numpy as np
import pytest

import kh_phase
from kh_phase import InputError

FUNCTIONS = [name for name in kh_phase.__all__ if inspect.isfunction(getattr(kh_phase, name))]


def test_solving_and_comparing_from_paths(folder, caffeine_solution):
    model = folder / "caffeine_model.res"
    solution = kh_phase.solve(
        str(folder / "caffeine.ins"), start=str(model), time_limit=None, seed=np.int64(1)
    )
    assert solution.solved and solution.start == "given model" and model in solution.dataset.sources
    assert kh_phase.solve(solution.dataset, start=caffeine_solution).start == "given model"
    written = kh_phase.write(solution)[0]
    for form in (solution, solution.best, solution.structure, written, str(written)):
        assert kh_phase.compare(form, model).complete and kh_phase.compare(model, form).complete


def test_matrices_from_paths(folder):
    matrix = np.loadtxt(path := folder / "matrix.csv", delimiter=",")
    for result in (
        lambda given: kh_phase.maximize(given, engine="ascent").best.determinant,
        lambda given: kh_phase.verify(given).best.determinant,
        lambda given: kh_phase.select(given, 3).rows,
        lambda given: kh_phase.minimize_quadratic(given).values[0],
    ):
        assert result(path) == result(str(path)) == result(matrix)


def test_growth_from_paths(folder):
    data, state, rows = (folder / name for name in ("caffeine.ins", "state.json", "rows.txt"))
    rows.write_text("1 2 3\n")
    steps = list(kh_phase.grow(data, 5, 6, engine="ascent", rows=rows))
    kh_phase.save_growth(state, steps, data)
    assert kh_phase.load_growth(state, data) == steps and steps[0].rows[1] == (1, 2, 3)
    assert next(kh_phase.grow(data, stop=7, engine="ascent", resume=state)).rows[:6] == steps[-1].rows
    assert kh_phase.kh_matrix(data, 5)[0].order == 5


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_argument_of_a_wrong_type_is_an_input_error(name, caffeine, caffeine_solution, tmp_path):
    sound = {"dataset": caffeine, "solution": caffeine_solution, "path": tmp_path / "x", "steps": []}
    sound |= dict.fromkeys(("model", "reference"), caffeine_solution) | {"order": 5, "size": 1}
    sound |= dict.fromkeys(("problem", "matrix"), np.eye(2)) | {"pattern": tmp_path / "x.xy"}
    function = getattr(kh_phase, name)
    parameters = inspect.signature(function).parameters
    required = {
        key: sound[key] for key, parameter in parameters.items() if parameter.default is parameter.empty
    }
    for key in parameters:
        for wrong in (object(), {"a": 1}, [["a", "b"], ["c", "d"]]):
            with pytest.raises(InputError):
                function(**required | {key: wrong})


def test_the_message_names_the_argument_and_what_it_takes(caffeine):
    with pytest.raises(InputError, match="time_limit of solve cannot be '5'. Give a number or None"):
        kh_phase.solve(caffeine, time_limit="5")
    with pytest.raises(InputError, match="seed of solve cannot be 0.5. Give a whole number"):
        kh_phase.solve(caffeine, seed=0.5)
    with pytest.raises(InputError, match="dataset of grow cannot be None. Give a Dataset or a path"):
        kh_phase.grow(None)
