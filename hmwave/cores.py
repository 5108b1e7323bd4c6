"""How the statistics use cores: one thread each, and other processes for pieces of work.

Threads would gain nothing, as the work is many short calls that wait for the interpreter's lock.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
Map = Callable[[Callable, Sequence], Iterable]
_MAP: ContextVar[Map] = ContextVar("map", default=map)


@lru_cache(maxsize=1)
def _libraries(_imported: int) -> ThreadpoolController:
    """Finding them is slow, so it is done again only once more modules have been imported."""
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager:
    """Linear algebra on one thread is faster at these sizes, and the same on any machine."""
    return _libraries(len(sys.modules)).limit(limits=1)


@contextmanager
def sharing(shared_map: Map) -> Iterator[None]:
    """Let `each` give out its work by this map."""
    token = _MAP.set(shared_map)
    try:
        yield
    finally:
        _MAP.reset(token)


def each(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterable[_Result]:
    """The results in order. The first is worked out here, and the rest perhaps by other processes.

    So those must be picklable, change nothing outside themselves, and share no random stream.
    """
    return _MAP.get()(work, items)
