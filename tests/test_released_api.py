"""Whatever a release offered is still offered. The records in tests/stored/ are never edited."""

import copy
import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest
from api_record import describe

import kh_phase

RECORDS = sorted((Path(__file__).parent / "stored").glob("api-*.json"))


@pytest.fixture(scope="module")
def current():
    return describe()


def accepts_old_calls(old, new):
    """Old parameters keep their kind, default and position, and new ones are optional."""
    positional = [[p for p in parameters if p[1] != "KEYWORD_ONLY"] for parameters in (old, new)]
    added = [p for p in new if p not in old]
    return (
        all(p in new for p in old)
        and positional[1][: len(positional[0])] == positional[0]
        and all(default is not None for _, _, default in added)
    )


def keeps_flag(old, new):
    return (
        new["takes_value"] == old["takes_value"]
        and new["required"] <= old["required"]
        and set(old["choices"]) <= set(new["choices"])
    )


def breaks(old, new):
    for name, parameters in old["calls"].items():
        if name not in new["calls"] or not accepts_old_calls(parameters, new["calls"][name]):
            yield name
    for owner, members in old["members"].items():
        for name, parameters in members.items():
            now = new["members"].get(owner, {})
            if name not in now or (parameters is None) != (now[name] is None):
                yield f"{owner}.{name}"
            elif parameters is not None and not accepts_old_calls(parameters, now[name]):
                yield f"{owner}.{name}()"
    for command, flags in old["flags"].items():
        now = new["flags"].get(command, {})
        yield from (f"{command} {f}" for f in flags if f not in now or not keeps_flag(flags[f], now[f]))
        yield from (f"{command} {f}" for f in now if f not in flags and now[f]["required"])
    for source, keys in old["json"].items():
        yield from (f"{source}: {key}" for key in keys if key not in new["json"][source])


@pytest.mark.parametrize("path", RECORDS, ids=lambda path: path.stem)
def test_nothing_released_is_broken(path, current):
    released = json.loads(path.read_text("utf-8"))
    assert list(breaks(released, current)) == []
    for name, module in released["modules"].items():
        assert getattr(import_module(module), name) is getattr(kh_phase, name)


def test_each_kind_of_break_is_noticed(current):
    broken = copy.deepcopy(current)
    broken["calls"]["grow"].insert(1, ["order", "POSITIONAL_OR_KEYWORD", "5"])
    broken["calls"]["solve"].append(["method", "KEYWORD_ONLY", None])
    del broken["members"]["Solution"]["r1"]
    broken["flags"]["solve"]["--engine"]["choices"].remove("conic")
    broken["json"]["grow"].remove(".steps[].gap")
    assert sorted(breaks(current, broken)) == [
        "Solution.r1",
        "grow",
        "grow: .steps[].gap",
        "solve",
        "solve --engine",
    ]


@pytest.mark.parametrize("name", kh_phase.__all__)
def test_help_explains_every_argument_and_member(name):
    item = getattr(kh_phase, name)
    text = item.__doc__ or ""
    assert text and not text.startswith(f"{name}(")  # the stand-in that a dataclass makes
    if name != "NoDefinitePatternError":
        assert [argument for argument in inspect.signature(item).parameters if argument not in text] == []
    if inspect.isclass(item):
        assert [key for key in vars(item) if _is_unexplained(item, key)] == []


def _is_unexplained(cls, key):
    is_field = key in getattr(cls, "__dataclass_fields__", ())
    return not key.startswith("_") and not is_field and not getattr(cls, key).__doc__
