"""Threads for array work on emulators, which are too large to be worth sending to a process."""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Other = TypeVar("_Other")
_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@lru_cache(maxsize=1)
def _libraries(_imported: int) -> ThreadpoolController:
    """Finding them is slow, so it is done again only once more modules have been imported."""
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager:
    """Linear algebra on one thread is faster at these sizes, and the same on any machine."""
    return _libraries(len(sys.modules)).limit(limits=1)


@contextmanager
def sharing(threads: int) -> Iterator[None]:
    """Let `each` use so many threads."""
    with ThreadPoolExecutor(threads, "hmwave-share") as pool:
        token = _POOL.set(pool if threads > 1 else None)
        try:
            yield
        finally:
            _POOL.reset(token)


def each(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """The results in order. The pieces must share nothing that they change, nor any randomness."""
    pool = _POOL.get()
    items = list(items)
    return list(pool.map(work, items) if pool and len(items) > 1 else map(work, items))


def both(first: Callable[[], _Result], second: Callable[[], _Other]) -> tuple[_Result, _Other]:
    """Two pieces of work, as in `each`. Only the first can tell its progress."""
    if not (pool := _POOL.get()):
        return first(), second()
    other = pool.submit(second)
    return first(), other.result()
