"""The processes that share one store's slabs: just this one, or the ranks of an MPI job."""

import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from lsfock_gpu.errors import InputError, LsfockError
from lsfock_gpu.runtime import machine

T = TypeVar("T")

_CHUNK = 1 << 27  # elements in one message, within MPI's 32-bit counts
_LONGEST_NAP = 2e-3
_ORDER, _DONE, _FAILED = range(3)


class Ranks:
    """One process on its own. Every method is collective in `MpiRanks`."""

    rank, size, local_rank, local_size = 0, 1, 0, 1

    def cores(self) -> int:
        """This process's share of the cores. Not collective."""
        return machine.usable_cores()

    def gather(self, item: T) -> list[T]:
        """Everyone's item, for everyone."""
        return [item]

    def broadcast(self, item: T, root: int = 0) -> T:
        return item

    def add_up(self, array: np.ndarray) -> None:
        """Replace rank 0's array with the sum of everyone's."""

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails anywhere, it fails everywhere, so that nobody waits for ever."""
        yield

    def lead(self, work: Callable[[], T], obey: Callable[[Any], None]) -> T:
        """Rank 0 does `work`, while the others `obey` each `order` it gives. All get the result."""
        return work()

    def order(self, order: Any) -> None:
        """Called by rank 0 within `lead`."""


class MpiRanks(Ranks):
    def __init__(
        self, comm: Any, abort: Callable[[BaseException], None] | None = None, patience: float = 0
    ) -> None:
        """A rank that fails calls `abort` if the others do not hear of it within `patience`."""
        from mpi4py import MPI

        self._comm, self._in_place = comm, MPI.IN_PLACE
        self._abort, self._patience = abort, patience
        self._leading = self._all_failed = False
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.host, mine = MPI.Get_processor_name(), machine.allowed_cores()
        everyone = self.gather((self.host, mine))
        local = [rank for rank, (host, _) in enumerate(everyone) if host == self.host]
        self.local_rank, self.local_size = local.index(self.rank), len(local)
        self._sharing_cores = sum(bool(everyone[rank][1] & mine) for rank in local)

    def cores(self) -> int:
        return max(1, machine.usable_cores() // self._sharing_cores)

    def _meet(self, failure: Exception | None = None) -> None:
        # MPI's blocking calls spin, on cores that rank 0 needs for its linear algebra.
        request, start = self._comm.Ibarrier(), time.perf_counter()
        while not request.Test():
            waited = time.perf_counter() - start
            if failure and self._abort and waited > self._patience:
                self._abort(failure)
            time.sleep(min(waited / 20, _LONGEST_NAP))

    def gather(self, item: T) -> list[T]:
        self._meet()
        return self._comm.allgather(item)

    def broadcast(self, item: T, root: int = 0) -> T:
        """Arrays go as buffers, and everything in pieces: MPI counts bytes in 32 bits."""
        parts: list[Any] = []
        if self.rank == root:
            data = pickle.dumps(item, 5, buffer_callback=lambda buffer: parts.append(buffer.raw()))
            parts = [np.frombuffer(part, np.uint8) for part in (data, *parts)]
        self._meet()
        sizes = self._comm.bcast([len(part) for part in parts], root)
        parts = parts or [np.empty(size, np.uint8) for size in sizes]
        for part in parts:
            for start in range(0, len(part), _CHUNK):
                self._comm.Bcast(part[start : start + _CHUNK], root)
        return item if self.rank == root else pickle.loads(parts[0], buffers=parts[1:])

    def add_up(self, array: np.ndarray) -> None:
        for start in range(0, array.size, _CHUNK):
            part = array.reshape(-1)[start : start + _CHUNK]
            self._comm.Reduce(*((part, None) if self.rank else (self._in_place, part)))

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._meet(error)
            message = f"rank {self.rank}: {str(error) or type(error).__name__}"
            self._comm.allgather((isinstance(error, InputError), message))
            self._all_failed = True
            raise
        failures: list[Any] = self.gather(None)
        for failure in filter(None, failures):
            self._all_failed = True
            _raise(failure)

    def lead(self, work: Callable[[], T], obey: Callable[[Any], None]) -> T:
        if self._leading:
            return work()
        if self.rank:
            message: Any
            while (message := self.broadcast((_ORDER, None)))[0] == _ORDER:
                self._all_failed = False
                try:
                    obey(message[1])
                except Exception:
                    if not self._all_failed:  # otherwise rank 0 decides what becomes of it
                        raise
            if message[0] == _FAILED:
                _raise(message[1])
            return message[1]
        self._leading = True
        try:
            result = work()
        except Exception as error:
            self.broadcast((_FAILED, (isinstance(error, InputError), str(error))))
            raise
        finally:
            self._leading = False
        self.broadcast((_DONE, result))
        return result

    def order(self, order: Any) -> None:
        self.broadcast((_ORDER, order))


def _raise(failure: Any) -> None:
    bad_input, message = failure
    raise (InputError if bad_input else LsfockError)(message)


def ranks_of(comm: Any) -> Ranks:
    if isinstance(comm, Ranks):
        return comm
    if comm is not None and not hasattr(comm, "Ibarrier"):
        raise InputError(f"comm must be an mpi4py communicator, not {comm!r}.")
    return Ranks() if comm is None or comm.Get_size() == 1 else MpiRanks(comm)


def share_out(loads: np.ndarray, reachable: list[set[int]]) -> np.ndarray:
    """The rank that owns each slab, evening out every column of `loads`.

    A slab that some ranks can read from disk goes to one of them.
    """
    loads = loads / loads.sum(0)
    owners, totals = np.zeros(len(loads), np.int64), np.zeros((len(reachable), loads.shape[1]))
    if len(reachable) == 1:
        return owners
    holders = np.zeros((len(loads), len(reachable)), bool)
    for rank, slabs in enumerate(reachable):
        holders[list(slabs), rank] = True
    holders[~holders.any(1)] = True
    for slab in np.lexsort((-loads.sum(1), holders.sum(1))):
        owners[slab] = np.where(holders[slab], totals @ loads[slab], np.inf).argmin()
        totals[owners[slab]] += loads[slab]
    return owners
