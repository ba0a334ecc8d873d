"""The connection to an existing Dask cluster, for batches and for the trials of one structure."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from .errors import InputError

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10


@contextmanager
def connect(scheduler: str) -> Iterator[Client]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask", "Install kh-phase with its [dask] extra") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"no Dask scheduler answers at {scheduler}", "Check the address, such as tcp://host:8786"
        ) from None
    with client:
        yield client


def count_threads(client: Client) -> int:
    return sum(client.nthreads().values())
