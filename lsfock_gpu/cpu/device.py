"""The CPU as a device: the reference, and the fallback."""

from typing import NamedTuple, Protocol

import numpy as np

from lsfock_gpu.cpu.contraction import SlabView, contract_one, contract_stack
from lsfock_gpu.cpu.panel import StackBuffers, Sums, new_stack_buffers, new_sums
from lsfock_gpu.densities.layout import Densities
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


def contract_slab(
    slab: Slab,
    slots: np.ndarray,
    densities: Densities,
    sums: Sums,
    held: StackBuffers | None = None,
) -> int:
    """A stack of densities needs `held`."""
    if not slab.indices:
        return 0
    view = SlabView(slab.addresses, slab.indices[0], slab.header.panels, slab.header.tiles, slots)
    if densities.stack == 1:
        return contract_one(view, densities, sums)
    assert held is not None
    return contract_stack(view, densities, sums, held)


def bytes_per_density(slots: int, threads: int) -> int:
    """Memory for one density of a stack, with `slots` functions after padding."""
    return slots**2 * (44 + 16 * threads)


class Cpu:
    name, video = "cpu", None

    def __init__(self, factory: SlabFactory, memory: int) -> None:
        self._factory, self._memory = factory, memory
        self._read_buffers: list[np.ndarray] = []
        self._stack_buffers: list[StackBuffers] = []  # idle ones, kept for the next stack

    def most_densities(self) -> int:
        each = bytes_per_density(self._factory.plan.slots, self._factory.pool.size)
        return max(1, self._memory // each)

    def _idle_stack_buffers(self) -> StackBuffers:
        try:
            return self._stack_buffers.pop()
        except IndexError:
            return new_stack_buffers()

    def contract(self, tiers: SlabTiers, densities: Densities) -> Outcome:
        panels = self._factory.panels

        def work() -> tuple[Sums, int]:
            held = self._idle_stack_buffers() if densities.stack > 1 else None
            sums, used = new_sums(densities), 0
            for number, slab in stream.slabs():
                slots = panels.slots[panels.of_slab[number]]
                used += contract_slab(slab, slots, densities, sums, held)
            if held:
                self._stack_buffers.append(held)
            return sums, used

        with Stream(tiers, densities.classes, self._read_buffers) as stream:
            (total, used), *others = self._factory.pool.run(work)
        slots = self._factory.plan.slots

        def add_up(first: int, end: int) -> None:
            for sums, _ in others:
                for target, part in zip(total[:2], sums[:2], strict=True):
                    strip, more = (
                        x.reshape(-1, slots, slots)[:, first:end] for x in (target, part)
                    )
                    strip += more

        self._factory.pool.in_strips(slots, add_up)
        used += sum(more for _, more in others)
        return Outcome(total.coulomb, total.exchange, used, stream.bytes_read)

    def close(self) -> None:
        self._read_buffers.clear()
        self._stack_buffers.clear()
