"""Imports point down the table of docs/architecture.md, and never run in a circle."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest

LAYERS = [
    {"__main__", "__init__"},
    {"cli"},
    {"solve", "check", "index", "load"},
    {"grow"},
    {"refine"},
    {"compare"},
    {"io"},
    {"powder"},
    {"search"},
    {"modelling", "phasing"},
    {"refinement"},
    {"chemistry", "kh"},
    {"maxdet", "crystal"},
    {"_support"},
    {"errors", "version"},
]
STRANGERS = {
    ("phasing", "refinement"),
    *((one, other) for one in ("modelling", "refinement") for other in ("kh", "maxdet")),
}
HANDED_UP = {
    ("crystal.dataset", "io.from_memory"),
    ("crystal.structure", "io.bare_model"),
    ("maxdet.problem", "grow"),
    *(
        (own, "io.report.notebook")
        for own in ("search.solution", "modelling.finishing.refinement", "powder.solution", "kh.growth")
    ),
}
"""Users look for these services on the public classes and functions, which import them only when called."""


@pytest.fixture(scope="module")
def imports(root):
    """For each module those that it imports, also within functions or for types only."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts): path for path in root.glob("kh_phase/**/*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                found[name] |= {target, *(f"{target}.{alias.name}" for alias in node.names)} & paths.keys()
    for low, high in HANDED_UP:
        found[f"kh_phase.{low}"].remove(f"kh_phase.{high}")
    return found


def layer_of(module):
    return "io" if module.startswith("kh_phase.powder.files") else module.split(".")[1]


def test_imports_point_down(imports):
    level = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    edges = {(layer_of(one), layer_of(other)) for one in imports for other in imports[one]}
    upward = {(one, other) for one, other in edges if one != other and level[one] >= level[other]}
    assert ("search", "modelling") in edges
    assert upward | (edges & STRANGERS) == set()


def test_no_files_import_each_other_in_a_circle(imports):
    order = list(TopologicalSorter(imports).static_order())  # raises an error that names any circle
    assert order.index("kh_phase.crystal.cell") < order.index("kh_phase.solve")
