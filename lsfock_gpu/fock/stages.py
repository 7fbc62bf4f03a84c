"""Time the stages of a build apart, on a store that is wholly on disk."""

import time
from collections.abc import Callable

import numpy as np

from lsfock_gpu.cpu.device import Device
from lsfock_gpu.densities.layout import Pass, prepare, unblock
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.slabs.streaming import READERS
from lsfock_gpu.slabs.tiers import DiskTier, SlabTiers, VideoMemory
from lsfock_gpu.store.format import CLASSES
from lsfock_gpu.store.memory import page_aligned
from lsfock_gpu.store.probe import drop_from_page_cache
from lsfock_gpu.store.slab import Slab

Timer = Callable[[], float]  # does a stage once, and returns its seconds for the whole store


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


class Stages:
    def __init__(self, tiers: SlabTiers, dm: np.ndarray) -> None:
        assert tiers.files is not None
        self._tiers, self._files = tiers, tiers.files
        self._contraction = Pass(np.ascontiguousarray(dm)[None], 1, True, False)

    def sample(self, fitting: int | None = None) -> list[int]:
        """All the slabs, or a random part of at most `fitting` bytes."""
        whole = self._tiers
        numbers = np.random.default_rng(0).permutation(whole.numbers).tolist()
        if fitting is not None:
            sizes = np.cumsum([whole.on_disk[n].memory_bytes for n in numbers])
            numbers = numbers[: max(int(np.searchsorted(sizes, fitting, "right")), 1)]
        return sorted(numbers)

    def view(
        self, numbers: list[int], on_disk: bool, cache: int = 0, video: VideoMemory | None = None
    ) -> SlabTiers:
        """Some of the store's slabs, in other tiers."""
        disk = DiskTier(self._files, self._tiers.on_disk) if on_disk else None
        return SlabTiers(self._tiers.factory, Reporter(), numbers, cache, disk, video)

    def _scale(self, tiers: SlabTiers) -> float:
        nonzero = self._tiers.nonzero
        return sum(nonzero.values()) / max(sum(nonzero[n] for n in tiers.numbers), 1)

    def reading(self) -> Timer:
        headers, numbers = self._tiers.on_disk, self._tiers.numbers
        buffers = [
            page_aligned(max(h.file_bytes for h in headers.values())) for _ in range(READERS)
        ]

        def read(number: int) -> None:
            buffer = buffers.pop()
            self._files.read(number, buffer[: headers[number].file_bytes])
            buffers.append(buffer)

        readers = ThreadPool(READERS)

        def once() -> float:
            drop_from_page_cache(self._files, numbers)
            return timed(lambda: readers.map(read, numbers))

        return once

    def checking(self, cached: SlabTiers) -> Timer:
        """Checksums and inflating the indices: what streaming adds to the arithmetic."""
        factory = cached.factory

        def check(slab: Slab) -> None:
            Slab.from_image(slab.header, slab.image, CLASSES, factory.plan.domains, CLASSES)

        return lambda: (
            self._scale(cached) * timed(lambda: factory.pool.map(check, cached.cached.values()))
        )

    def building(self, tiers: SlabTiers, device: Device) -> Timer:
        """One unscreened J and K."""
        factory = tiers.factory

        def build() -> None:
            blocking, step, pool = factory.blocking, factory.step, factory.pool
            densities = prepare(blocking, self._contraction, 0.0, step, pool)
            sums = device.contract(tiers, densities)[:2]
            unblock(blocking, densities, step, pool, *sums)

        def once() -> float:
            drop_from_page_cache(self._files, list(tiers.streamed()))
            return self._scale(tiers) * timed(build)

        return once
