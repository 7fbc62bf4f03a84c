"""Work that every rank does a part of, at the word of rank 0."""

import secrets
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from lsfock_gpu.runtime.libraries import library_threads
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.threads import ThreadPool

T = TypeVar("T")


class Member(NamedTuple):
    """One rank's place among the others, and its threads."""

    rank: int
    size: int
    pool: ThreadPool


class Replica(Generic[T]):
    """Rank 0's handle on an object of which every rank has its own. They go when this does."""

    def __init__(self, key: str, own: T) -> None:
        self.key, self.own = key, own


class _Key(str):
    """Stands for a replica in an order."""


class WorkOrder(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple
    keep_as: str | None
    alive: frozenset[str]


class Team:
    """Functions are called as `function(member, *arguments)`, with each replica as its object.

    `keep` and `add_up` are for rank 0, within `lead`.
    """

    def __init__(
        self, ranks: Ranks | None = None, threads: int | None = None, pool: ThreadPool | None = None
    ) -> None:
        self.ranks, self.threads = ranks or Ranks(), threads
        self._cores = self.ranks.cores()
        self.pool = pool or ThreadPool(threads or self._cores)
        self._alive = weakref.WeakValueDictionary[str, Replica]()
        self._kept: dict[str, Any] = {}

    def __reduce__(self) -> tuple:
        return Team, (None, self.threads)

    def alone(self) -> "Team":
        """This rank without the others, on the same threads."""
        return Team(None, self.threads, self.pool)

    def governing(self) -> AbstractContextManager[None]:
        """Within this, BLAS and OpenMP follow `threads` too."""
        return library_threads(min(self.pool.size, self._cores), self.threads is not None)

    def lead(self, work: Callable[[], T], obey: Callable[[Any], None] | None = None) -> T:
        with self.governing():
            return self.ranks.lead(work, obey or self.obey)

    def keep(self, function: Callable[..., T], *arguments: Any) -> Replica[T]:
        key = secrets.token_hex(8)
        replica = self._alive[key] = Replica(key, self._order(function, arguments, key))
        return replica

    def add_up(self, function: Callable[..., Any], *arguments: Any) -> list[np.ndarray]:
        """Each of the arrays or numbers that `function` returns, summed over the ranks."""
        return self._order(function, arguments, None)

    def _order(self, function: Callable[..., Any], arguments: tuple, key: str | None) -> Any:
        if self.ranks.size > 1:
            sent = tuple(_Key(x.key) if isinstance(x, Replica) else x for x in arguments)
            self.ranks.order(WorkOrder(function, sent, key, frozenset(self._alive)))
        return self._work(
            function, [x.own if isinstance(x, Replica) else x for x in arguments], key
        )

    def obey(self, order: WorkOrder) -> None:
        self._kept = {key: x for key, x in self._kept.items() if key in order.alive}
        arguments = [self._kept[x] if isinstance(x, _Key) else x for x in order.arguments]
        result = self._work(order.function, arguments, order.keep_as)
        if order.keep_as:
            self._kept[order.keep_as] = result

    def _work(self, function: Callable[..., Any], arguments: list, key: str | None) -> Any:
        ranks = self.ranks
        with ranks.together():
            result = function(Member(ranks.rank, ranks.size, self.pool), *arguments)
        if key is None:
            result = [np.require(x, np.float64, ["C", "W"]) for x in result]
            for array in result:
                ranks.add_up(array)
        return result
