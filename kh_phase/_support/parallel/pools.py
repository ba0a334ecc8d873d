"""The choice between this machine and a cluster."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from .work import Item, Pool, Result, Work


def open_pool(
    scheduler: str | None, work: Work[Item, Result], make_local_pool: Callable[[], Pool[Item, Result]]
) -> AbstractContextManager[Pool[Item, Result]]:
    """The caller closes the pool, since only it knows how long the last results are worth waiting for."""
    if scheduler is None:
        return nullcontext(make_local_pool())
    from .cluster import open_cluster  # Dask is optional, and slow to import

    return open_cluster(scheduler, work, make_local_pool)
