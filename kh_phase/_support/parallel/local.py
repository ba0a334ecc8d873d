"""Running work on this machine."""

from __future__ import annotations

import queue
import threading
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Generic

from .work import Item, Result, Stopped, Work

if TYPE_CHECKING:
    from .child import ChildProcess


class ThreadPool(Generic[Item, Result]):
    """For work that spends its time waiting."""

    def __init__(self, work: Work[Item, Result], size: int, stopped: Stopped = lambda: False):
        self._work, self.size, self.notes = work, size, list[str]()
        self._threads, self._closing, self._caller_stopped = (
            ThreadPoolExecutor(size),
            threading.Event(),
            stopped,
        )
        self._unfinished: set[Future[Result | None]] = set()

    def submit(self, item: Item) -> Future[Result | None]:
        self._unfinished.add(future := self._threads.submit(self._run, item))
        future.add_done_callback(self._unfinished.discard)
        return future

    def check(self, is_last: bool = False) -> None:
        """This pool cannot fail."""

    def close(self, patience: float = 0.0) -> None:
        self._closing.set()
        self._threads.shutdown()

    def _stopped(self) -> bool:
        return self._closing.is_set() or self._caller_stopped()

    def _run(self, item: Item) -> Result | None:
        return None if self._stopped() else self._work.run(item, self._stopped)


class ProcessPool(ThreadPool[Item, Result]):
    """One item runs in this process. The others get processes of their own once two items are waiting.

    Small matrices and models spend their time in the interpreter, where threads would only hinder each other.
    """

    def __init__(self, work: Work[Item, Result], size: int, stopped: Stopped = lambda: False):
        super().__init__(work, size, stopped)
        self._children: list[ChildProcess[Item, Result]] = []
        self._starters: list[threading.Thread] = []
        self._idle = queue.LifoQueue["ChildProcess[Item, Result] | None"]()
        self._idle.put(None)  # stands for this process
        self._queue_head, self._has_children = threading.Lock(), False

    def submit(self, item: Item) -> Future[Result | None]:
        future = super().submit(item)
        if len(self._unfinished) > 1 and not self._has_children:
            self._has_children = True
            self._start_children()
        return future

    def close(self, patience: float = 0.0) -> None:
        self._closing.set()
        wait(self._unfinished.copy(), timeout=patience)
        for child in self._children:
            child.kill()
        for starter in self._starters:
            starter.join()
        super().close()
        for child in self._children:
            child.close()

    def _start_children(self) -> None:
        from .child import ChildProcess, ProcessLost  # subprocess takes a few milliseconds to import

        def make_ready(child: ChildProcess[Item, Result]) -> None:
            try:
                child.send_work()
                self._idle.put(child)
            except ProcessLost as loss:
                self._note_loss(loss)

        for _ in range(self.size - 1):
            try:
                self._children.append(ChildProcess(self._work))
            except ProcessLost as loss:
                self._note_loss(loss)
        self._starters = [threading.Thread(target=make_ready, args=[child]) for child in self._children]
        for starter in self._starters:
            starter.start()

    def _run(self, item: Item) -> Result | None:
        """The item of a lost process goes to another."""
        while True:
            with self._queue_head:  # so that the item that has waited longest goes next
                child = self._idle.get()
            if child is None or self._stopped():
                try:
                    return super()._run(item)
                finally:
                    self._idle.put(child)
            from .child import ProcessLost

            try:
                result = child.run(item, self._stopped)
            except ProcessLost as loss:
                self._note_loss(loss)
                continue
            except Exception:
                self._idle.put(child)
                raise
            self._idle.put(child)
            return result

    def _note_loss(self, loss: Exception) -> None:
        note = f"A process {loss}, so its work went to the other jobs."
        if not self._stopped() and note not in self.notes:
            self.notes.append(note)
