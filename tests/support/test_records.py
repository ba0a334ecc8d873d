"""The quick dataclasses, against Python's own."""

import copy
import inspect
import pickle
from dataclasses import FrozenInstanceError, asdict, dataclass, field, replace

import pytest

from kh_phase._support.records import frozen, frozen_value


@frozen_value
class Quick:
    first: int
    second: str = "b"
    third: tuple = field(default_factory=tuple, kw_only=True)


@dataclass(frozen=True)
class Slow:
    first: int
    second: str = "b"
    third: tuple = field(default_factory=tuple, kw_only=True)


def outcome(kind, arguments, named):
    try:
        item = kind(*arguments, **named)
    except TypeError:
        return None
    return list(vars(item).items()), repr(item).partition("(")[2], asdict(replace(item, second="c"))


@pytest.mark.parametrize("arguments", [(), (1,), (1, "x"), (1, "x", ())])
@pytest.mark.parametrize("names", [(), ("first",), ("third", "second"), ("third", "first"), ("other",)])
def test_they_take_and_refuse_the_same_arguments(arguments, names):
    named = dict.fromkeys(names, 7)
    assert outcome(Quick, arguments, named) == outcome(Slow, arguments, named)


def test_they_are_frozen_compared_and_copied_alike():
    item = Quick(1)
    with pytest.raises(FrozenInstanceError):
        item.first = 2
    assert item == copy.deepcopy(item) == pickle.loads(pickle.dumps(item)) != Quick(2) != Slow(2)
    assert len({item, Quick(1), Quick(2)}) == 2
    assert list(inspect.signature(Quick).parameters) == list(inspect.signature(Slow).parameters)


def test_a_user_may_extend_one_as_a_frozen_dataclass():
    @frozen
    class Base:
        first: int

    @dataclass(frozen=True)
    class Extended(Base):
        second: int = 2

    assert asdict(Extended(1)) == {"first": 1, "second": 2} and Base(1) != Base(1)
    assert list(inspect.signature(Extended).parameters) == ["first", "second"]
