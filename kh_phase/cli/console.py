"""What all commands share on the terminal: exit status, errors, progress and tables."""

from __future__ import annotations

import codecs
import io
import os
import re
import shutil
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NoReturn

import click

from .._support.parallel.tuning import ending_signals, tune_process
from ..errors import InputError

BAD_INPUT, NOT_SOLVED, INTERRUPTED = 2, 3, 130
_SPELLINGS = {"σ": "sigma", "λ": "lambda", "α": "alpha", "β": "beta", "γ": "gamma", "Å": "A", "°": " deg"}
_SPELLINGS |= {"²": "^2", "³": "^3", "±": "+/-", "−": "-", "×": "x", "·": ".", "≤": "<=", "≥": ">="}


def run(command: click.Command) -> NoReturn:
    tune_process()
    for number in ending_signals():
        signal.signal(number, signal.default_int_handler)
    codecs.register_error("spell out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell out")
    try:
        status = command.main(prog_name=command.name, standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = BAD_INPUT
    except InputError as error:
        _say_last(f"Error: {error}")
        status = BAD_INPUT
    except MemoryError:
        _say_last("Error: out of memory. Lower the resolution, the order or --jobs.")
        status = BAD_INPUT
    except OSError as error:  # files have messages of their own, so this is nearly always the output
        place = error.filename or "standard output"
        _say_last(f"Error: {place}: {error.strerror or error}. Check that it can be written, and has room.")
        sys.stdout = io.StringIO()  # or Python would try to flush the rest, and complain
        status = BAD_INPUT
    except click.Abort:
        _say_last("Interrupted.")
        status = INTERRUPTED
    _leave(status or 0)


def _say_last(message: str) -> None:
    with suppress(OSError):
        say(message, err=True)


def _leave(status: int) -> NoReturn:
    """Taking the interpreter apart costs a twentieth of a routine solution, so it is left out where it can
    serve nothing: no thread or process is left, and no debugger or profiler waits for the end."""
    is_watched = sys.gettrace() or sys.getprofile() or "coverage" in sys.modules
    if is_watched or threading.active_count() > 1:
        sys.exit(status)
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError):  # a closed pipe, or no console
            stream.flush()
    os._exit(status)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """For the characters that a narrow code page lacks."""
    assert isinstance(error, UnicodeEncodeError)
    return "".join(_SPELLINGS.get(odd, "?") for odd in error.object[error.start : error.end]), error.end


def example(*lines: str) -> str:
    """The end of a --help text; \\b keeps click from rewrapping it."""
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def say(text: str = "", err: bool = False) -> None:
    """Print text that may quote a user's file, whose control characters must not reach the terminal."""
    click.echo(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text), err=err)


def say_fields(fields: Sequence[tuple[str, object]]) -> None:
    for label, value in fields:
        say(f"  {label:<14}{value}")


def say_table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(heading, *rows, strict=True)]
    for row in (heading, *rows):
        say("  " + "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def figure(value: float | None, form: str = ".3f") -> str:
    return "-" if value is None else format(value, form)


class StatusLine:
    """One line on stderr that is rewritten in place, and only on a terminal."""

    def __init__(self) -> None:
        self._shown = 0

    def __enter__(self) -> StatusLine:
        return self

    def __exit__(self, *_: object) -> None:
        self.show("")

    def show(self, text: str) -> None:
        if sys.stderr.isatty() and (text or self._shown):
            text = text[: shutil.get_terminal_size().columns - 1]
            with suppress(OSError):  # the terminal may have been closed, and the files must still be written
                click.echo(f"\r{text.ljust(self._shown)}\r", err=True, nl=False)
            self._shown = len(text)


@contextmanager
def polite_interrupt() -> Iterator[threading.Event]:
    """Ctrl-C, SIGTERM and SIGHUP set the event, so that a search can end with its best so far.

    A second Ctrl-C aborts. The others do not, since they often come twice: to the process and to its group.
    """
    asked = threading.Event()

    def handle(number: int, _: object) -> None:
        if asked.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        asked.set()

    previous = {number: signal.signal(number, handle) for number in ending_signals()}
    try:
        yield asked
    finally:
        if not asked.is_set():  # otherwise a repeated SIGTERM could cut off the summary
            for number, handler in previous.items():
                signal.signal(number, handler)
