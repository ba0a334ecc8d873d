import re
from dataclasses import replace

import pytest
from browser import findings_in

from kh_phase import grow
from kh_phase.io.report.growth_page import render_growth
from kh_phase.io.report.growth_tables import GrowthRun
from kh_phase.io.report.solution_page import render_solution

TITLE = "</title><script>document.body.dataset.hacked = 1</script>"
PROBE = """
const pixels = () => canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
const before = pixels();
canvas.dispatchEvent(new PointerEvent("pointerdown", { clientX: 0, clientY: 0 }));
window.dispatchEvent(new PointerEvent("pointermove", { clientX: 80, clientY: 30 }));
if (isFrameDue) draw();
const after = pixels();
Object.assign(document.body.dataset, {
  painted: before.filter((value, at) => at % 4 == 3 && value).length,
  red: before.filter((value, at) => at % 4 == 0 && value > 200 && before[at + 1] < 70).length,
  moved: before.filter((value, at) => value != after[at]).length,
  bonds: bonds.length / 2,
});
"""


@pytest.fixture
def page(caffeine_solution):
    return render_solution(
        replace(caffeine_solution, dataset=replace(caffeine_solution.dataset, name=TITLE, title=TITLE + "!"))
    )


def test_the_page_is_self_contained_and_in_order(page):
    assert not re.search(r"https?:|src=|href=|@import|url\(", page) and TITLE not in page
    parts = ["Solved", "<canvas", "Space-group candidates", "Atoms", "Data quality", "Wilson plot"]
    assert "Starts" not in page  # one trial makes no plot
    places = [page.index(part, page.index("<body")) for part in parts]
    assert places == sorted(places)


@pytest.mark.parametrize("as_sticks", [False, True])
def test_the_molecule_is_drawn_and_turns_in_a_browser(page, tmp_path, as_sticks):
    if as_sticks:
        assert "600 : 300" in page
        page = page.replace("600 : 300", "3 : 3")
    found = {name: int(value) for name, value in findings_in(page, PROBE, tmp_path).items()}
    assert "hacked" not in found and found["bonds"] == 15
    assert found["painted"] > 2000 and found["red"] > 100 and found["moved"] > 2000


def test_the_growth_page_draws_every_step_and_cell(caffeine):
    growth = grow(caffeine, 5, 12, engine="ascent")
    steps = list(growth)
    matrix = growth.matrix(steps[-1])
    ranking = growth.rank_variants(steps[-1])
    run = GrowthRun(steps, [growth.count_variants(step) for step in steps], ranking, None, None)
    page = render_growth(replace(caffeine, title=TITLE), run, matrix, "ascent")
    assert ranking.statement in page and all(f"<td>{v.merit:.3f}</td>" in page for v in ranking.variants)
    assert page.count("<circle") == 8 and page.count("h1v1") == (matrix != 0).sum() - 12 and TITLE not in page
