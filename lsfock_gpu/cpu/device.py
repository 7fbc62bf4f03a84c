"""The CPU as a device: the reference, and the fallback."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from lsfock_gpu.cpu import across
from lsfock_gpu.cpu.contraction import Slabs, contract_one, contract_stack
from lsfock_gpu.cpu.panel import PanelSums, new_stack_buffers, new_sums, shared_sums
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


def contract_slabs(slabs: Slabs, tasks: Tasks, densities: Densities, sums: PanelSums) -> int:
    """Returns the number of integrals used."""
    if densities.stack == 1:
        return contract_one(slabs, tasks, densities, sums)
    return contract_stack(slabs, tasks, densities, sums, new_stack_buffers())


def _alone(factory: SlabFactory, number: int, slab: Slab) -> Slabs:
    return Slabs(slab.record[None], factory.panels.first[number : number + 1], factory.panels.slots)


def contract_slab(
    factory: SlabFactory,
    number: int,
    slab: Slab,
    densities: Densities,
    sums: PanelSums,
) -> int:
    return contract_slabs(_alone(factory, number, slab), new_tasks(1), densities, sums)


def bytes_per_density(slots: int) -> int:
    """Memory for one density of a stack, with `slots` functions after padding."""
    return 60 * slots**2


class Cpu:
    name, video = "cpu", None

    def __init__(self, factory: SlabFactory, memory: int) -> None:
        self._factory, self._memory = factory, memory
        self._read_buffers: list[np.ndarray] = []

    def most_densities(self) -> int:
        each = bytes_per_density(self._factory.plan.slots)
        whole_groups = 2 * self._memory // (3 * each * across.ACROSS) * across.ACROSS
        return whole_groups or int(np.clip(self._memory // each, 1, across.FEWEST - 1))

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

        def worker() -> Contract:
            sums = new_sums(densities, coulomb, exchange)
            return partial(contract_slabs, densities=densities, sums=sums)

        used, read = self._pass(tiers, densities, worker)
        return Outcome(coulomb.total(pool), exchange.total(pool), used, read)

    def _contract_across(self, tiers: SlabTiers, densities: Densities) -> Outcome:
        pool, counts = self._factory.pool, (densities.coulomb_count, densities.exchange_count)
        given = across.Given(densities, across.grouped(densities, pool))
        shared = [SharedSums(across.group_shape(densities, n), pool.size) for n in counts]

        def worker() -> Contract:
            sums, room = new_sums(densities, *shared), across.new_room(given.groups.slots)
            return lambda slabs, tasks: across.contract_across(slabs, tasks, given, sums, room)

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
        worker: Callable[[], Contract],
    ) -> tuple[int, int]:
        """Returns what was used and read. Each `worker` adds to another copy of the sums."""
        factory, pool = self._factory, self._factory.pool

        def from_stream(turns: Iterator[int]) -> int:
            contract = worker()
            return sum(contract(_alone(factory, *x), new_tasks(1)) for x in stream.slabs(turns))

        if cached := tiers.all_cached():
            slabs = Slabs(
                cached.records, factory.panels.first[cached.numbers], factory.panels.slots
            )
            costs = cached.class_bytes[:, : densities.classes].sum(1)
            return pool.launch(costs, partial(worker(), slabs)), 0
        with Stream(tiers, densities.classes, self._read_buffers) as stream:
            return sum(pool.share(len(stream), from_stream)), stream.bytes_read

    def close(self) -> None:
        self._read_buffers.clear()
