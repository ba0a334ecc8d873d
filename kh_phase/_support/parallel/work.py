"""What is shared out, and the interface of those who run it."""

from __future__ import annotations

import io
import pickle
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

Item = TypeVar("Item")
Submitted = TypeVar("Submitted", contravariant=True)
Result = TypeVar("Result")
Stopped: TypeAlias = Callable[[], bool]
"""Once it is true, work returns what it has."""


class Work(ABC, Generic[Item, Result]):
    """It is sent to each process once, and then run on many items. It must give the same result anywhere."""

    @abstractmethod
    def run(self, item: Item, stopped: Stopped) -> Result: ...

    def shared(self) -> Sequence[object]:
        """Large objects that every process has its own copy of. Results refer to them by number."""
        return ()

    def pack(self, result: Result) -> bytes:
        numbers, stream = {id(item): number for number, item in enumerate(self.shared())}, io.BytesIO()

        class Packer(pickle.Pickler):
            def persistent_id(self, item: Any) -> int | None:
                return numbers.get(id(item))

        Packer(stream).dump(result)
        return stream.getvalue()

    def unpack(self, packed: bytes) -> Result:
        shared = self.shared()

        class Unpacker(pickle.Unpickler):
            def persistent_load(self, number: int) -> object:
                return shared[number]

        result: Result = Unpacker(io.BytesIO(packed)).load()
        return result


class PoolFailure(Exception):
    """The pool can run no more. str() says what happened, as a sentence without its full stop."""


class Pool(Protocol[Submitted, Result]):
    size: int
    """How many items run at once."""
    notes: list[str]
    """A sentence on each mishap that the pool got over."""

    def submit(self, item: Submitted) -> Future[Result | None]:
        """The result is None if the pool was closed before the item began."""

    def check(self, is_last: bool = False) -> None:
        """Raises PoolFailure if items can no longer be run. A last check does not wait for things to mend."""

    def close(self, patience: float = 0.0) -> None:
        """Tells the running items to stop, waits so many seconds for their results, and ends the pool."""


class Clock:
    """A time limit that can also be cut short."""

    def __init__(self, limit: float, began: float | None = None):
        self._limit, self._began = limit, time.monotonic() if began is None else began
        self.halt = threading.Event()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def left(self) -> float:
        return self._limit - self.elapsed

    def stopped(self) -> bool:
        return self.halt.is_set() or self.left < 0


def describe_error(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:200].rstrip(": ")
