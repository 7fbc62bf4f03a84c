"""The CPU as a device: the reference, and the fallback."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np

from lsfock_gpu.cpu.contraction import Slabs, contract_one, contract_stack
from lsfock_gpu.cpu.panel import PanelSums, StackBuffers, new_stack_buffers, new_sums, shared_sums
from lsfock_gpu.densities.layout import Densities
from lsfock_gpu.runtime.threads import Tasks, new_tasks
from lsfock_gpu.slabs.factory import SlabFactory
from lsfock_gpu.slabs.streaming import Stream
from lsfock_gpu.slabs.tiers import SlabTiers, VideoMemory
from lsfock_gpu.store.slab import Slab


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


def contract_slab(
    factory: SlabFactory,
    number: int,
    slab: Slab,
    densities: Densities,
    sums: PanelSums,
    held: StackBuffers | None = None,
) -> int:
    one = Slabs(slab.record[None], factory.panels.first[number : number + 1], factory.panels.slots)
    return contract_slabs(one, new_tasks(1), densities, sums, held)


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
        return max(1, self._memory // each)

    def _idle_stack_buffers(self) -> StackBuffers:
        try:
            return self._stack_buffers.pop()
        except IndexError:
            return new_stack_buffers()

    def contract(self, tiers: SlabTiers, densities: Densities) -> Outcome:
        factory, pool = self._factory, self._factory.pool
        coulomb, exchange = shared_sums(densities, pool.size)

        @contextmanager
        def buffers() -> Iterator[tuple[PanelSums, StackBuffers | None]]:
            held = self._idle_stack_buffers() if densities.stack > 1 else None
            yield new_sums(densities, coulomb, exchange), held
            if held:
                self._stack_buffers.append(held)

        def from_memory(tasks: Tasks) -> int:
            with buffers() as own:
                return contract_slabs(slabs, tasks, densities, *own)

        def from_stream(turns: Iterator[int]) -> int:
            with buffers() as own:
                return sum(contract_slab(factory, *x, densities, *own) for x in stream.slabs(turns))

        if cached := tiers.all_cached():
            slabs = Slabs(
                cached.records, factory.panels.first[cached.numbers], factory.panels.slots
            )
            used, read = (
                pool.drain(cached.class_bytes[:, : densities.classes].sum(1), from_memory),
                0,
            )
        else:
            with Stream(tiers, densities.classes, self._read_buffers) as stream:
                used, read = pool.share(len(stream), from_stream), stream.bytes_read
        return Outcome(coulomb.total(pool), exchange.total(pool), sum(used), read)

    def close(self) -> None:
        self._read_buffers.clear()
        self._stack_buffers.clear()
