"""The CPU as a device: the reference, and the fallback."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple, Protocol

import numpy as np

from lsfock_gpu.cpu import across
from lsfock_gpu.cpu.contraction import Slabs, contract_one, contract_stack
from lsfock_gpu.cpu.panel import PanelSums, StackBuffers, new_stack_buffers, new_sums, shared_sums
from lsfock_gpu.densities.layout import Densities
from lsfock_gpu.runtime.threads import Tasks, new_tasks
from lsfock_gpu.simd.sharing import SharedSums
from lsfock_gpu.slabs.factory import SlabFactory
from lsfock_gpu.slabs.streaming import Stream
from lsfock_gpu.slabs.tiers import SlabTiers, VideoMemory
from lsfock_gpu.store.slab import Slab

Contract = Callable[[Slabs, Tasks], int]


class Outcome(NamedTuple):
    """One pass: j and k as the kernels leave them, and what it took."""

    coulomb: np.ndarray
    exchange: np.ndarray
    integrals_used: int
    bytes_read: int


class Device(Protocol):
    name: str

    @property
    def video(self) -> VideoMemory | None: ...

    def contract(self, tiers: SlabTiers, densities: Densities) -> Outcome: ...

    def most_densities(self) -> int:
        """How many one pass can take."""

    def close(self) -> None: ...


def contract_slabs(
    slabs: Slabs,
    tasks: Tasks,
    densities: Densities,
    sums: PanelSums,
    held: StackBuffers | None = None,
) -> int:
    """Returns the number of integrals used. A stack of densities needs `held`."""
    if densities.stack == 1:
        return contract_one(slabs, tasks, densities, sums)
    assert held is not None
    return contract_stack(slabs, tasks, densities, sums, held)


def _alone(factory: SlabFactory, number: int, slab: Slab) -> Slabs:
    return Slabs(slab.record[None], factory.panels.first[number : number + 1], factory.panels.slots)


def contract_slab(
    factory: SlabFactory,
    number: int,
    slab: Slab,
    densities: Densities,
    sums: PanelSums,
    held: StackBuffers | None = None,
) -> int:
    return contract_slabs(_alone(factory, number, slab), new_tasks(1), densities, sums, held)


def bytes_per_density(slots: int) -> int:
    """Memory for one density of a stack, with `slots` functions after padding."""
    return 60 * slots**2


class Cpu:
    name, video = "cpu", None

    def __init__(self, factory: SlabFactory, memory: int) -> None:
        self._factory, self._memory = factory, memory
        self._read_buffers: list[np.ndarray] = []
        self._stack_buffers: list[StackBuffers] = []  # idle ones, kept for the next stack

    def most_densities(self) -> int:
        each = bytes_per_density(self._factory.plan.slots)
        whole_groups = 2 * self._memory // (3 * each * across.ACROSS) * across.ACROSS
        return whole_groups or int(np.clip(self._memory // each, 1, across.FEWEST - 1))

    def _idle_stack_buffers(self) -> StackBuffers:
        try:
            return self._stack_buffers.pop()
        except IndexError:
            return new_stack_buffers()

    def contract(self, tiers: SlabTiers, densities: Densities) -> Outcome:
        if densities.stack > across.ACROSS and tiers.all_cached():
            # A pass then costs no reading, and one group's matrices may stay in the CPU's cache.
            firsts = range(0, densities.stack, across.ACROSS)
            j, k, used, _ = zip(
                *(self.contract(tiers, densities.some(x, across.ACROSS)) for x in firsts),
                strict=True,
            )
            return Outcome(np.concatenate(j), np.concatenate(k), used[0], 0)
        if densities.stack >= across.FEWEST:
            return self._contract_across(tiers, densities)
        pool = self._factory.pool
        coulomb, exchange = shared_sums(densities, pool.size)

        @contextmanager
        def worker() -> Iterator[Contract]:
            held = self._idle_stack_buffers() if densities.stack > 1 else None
            sums = new_sums(densities, coulomb, exchange)
            yield lambda slabs, tasks: contract_slabs(slabs, tasks, densities, sums, held)
            if held:
                self._stack_buffers.append(held)

        used, read = self._pass(tiers, densities, worker)
        return Outcome(coulomb.total(pool), exchange.total(pool), used, read)

    def _contract_across(self, tiers: SlabTiers, densities: Densities) -> Outcome:
        pool, counts = self._factory.pool, (densities.coulomb_count, densities.exchange_count)
        given = across.Given(densities, across.grouped(densities, pool))
        shared = [SharedSums(across.group_shape(densities, n), pool.size) for n in counts]

        @contextmanager
        def worker() -> Iterator[Contract]:
            sums, room = new_sums(densities, *shared), across.new_room(given.groups.slots)
            yield lambda slabs, tasks: across.contract_across(slabs, tasks, given, sums, room)

        used, read = self._pass(tiers, densities, worker)
        j, k = (
            across.ungrouped(densities, x.total(pool), n, pool)
            for x, n in zip(shared, counts, strict=True)
        )
        return Outcome(j, k, used, read)

    def _pass(
        self,
        tiers: SlabTiers,
        densities: Densities,
        worker: Callable[[], AbstractContextManager[Contract]],
    ) -> tuple[int, int]:
        """Each thread contracts slabs by a `worker` of its own. Returns what was used and read."""
        factory, pool = self._factory, self._factory.pool

        def from_memory(tasks: Tasks) -> int:
            with worker() as contract:
                return contract(slabs, tasks)

        def from_stream(turns: Iterator[int]) -> int:
            with worker() as contract:
                return sum(contract(_alone(factory, *x), new_tasks(1)) for x in stream.slabs(turns))

        if cached := tiers.all_cached():
            slabs = Slabs(
                cached.records, factory.panels.first[cached.numbers], factory.panels.slots
            )
            return sum(
                pool.drain(cached.class_bytes[:, : densities.classes].sum(1), from_memory)
            ), 0
        with Stream(tiers, densities.classes, self._read_buffers) as stream:
            return sum(pool.share(len(stream), from_stream)), stream.bytes_read

    def close(self) -> None:
        self._read_buffers.clear()
        self._stack_buffers.clear()
