"""Hand slabs to the CPU's threads, reading ahead so that the disk and the arithmetic overlap."""

import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from lsfock_gpu.errors import DamageError
from lsfock_gpu.slabs.tiers import SlabTiers
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.memory import page_aligned
from lsfock_gpu.store.slab import Header, Slab

READERS = 4  # reads in flight; an SSD needs several to reach its rate


class _Read(NamedTuple):
    number: int
    header: Header
    classes: int
    buffer: np.ndarray
    for_cache: bool
    done: Future[None]


class Stream:
    """One pass over one process's slabs, of which only the first `classes` classes are needed."""

    def __init__(self, tiers: SlabTiers, classes: int, buffers: list[np.ndarray]) -> None:
        self._tiers, self._classes, self._free = tiers, classes, buffers
        self._lock, self._readers = threading.Lock(), ThreadPoolExecutor(READERS, "lsfock-read")
        stored = tiers.streamed()
        self._buffer_bytes = max((tiers.on_disk[n].file_bytes for n in stored), default=0)
        # Large slabs go first, so that the threads finish together.
        by_size = tiers.factory.plan.most_bytes.__getitem__
        self._unread = sorted((n for n in stored if tiers.on_disk[n].prefix(classes)), key=by_size)
        self._at_hand = sorted(tiers.cached, key=by_size) + sorted(tiers.missing(), key=by_size)
        self._reads: deque[_Read] = deque()
        self._count, self.bytes_read = len(self._unread) + len(self._at_hand), 0

    def __len__(self) -> int:
        return self._count

    def __enter__(self) -> "Stream":
        for _ in range(READERS + 2):
            self._read_ahead()
        return self

    def __exit__(self, *_: object) -> None:
        self._readers.shutdown(cancel_futures=True)

    def _read_ahead(self) -> None:
        if not self._unread:
            return
        tiers, number = self._tiers, self._unread.pop()
        header = tiers.on_disk[number]
        if for_cache := tiers.reserve_cache(header):
            classes, buffer = fmt.CLASSES, page_aligned(header.file_bytes)
        elif self._free and len(buffer := self._free.pop()) >= header.file_bytes:
            classes = self._classes
        else:
            classes, buffer = self._classes, page_aligned(self._buffer_bytes)
        size = header.body_bytes(classes)
        self.bytes_read += size
        assert tiers.files is not None
        done = self._readers.submit(tiers.files.read, number, buffer[: fmt.PAGE + size])
        self._reads.append(_Read(number, header, classes, buffer, for_cache, done))

    def _next(self) -> _Read | int:
        with self._lock:
            ready = next((n for n, read in enumerate(self._reads) if read.done.done()), None)
            if ready is None and self._at_hand:
                return self._at_hand.pop()
            self._reads.rotate(-(ready or 0))
            read = self._reads.popleft()
            self._reads.rotate(ready or 0)
            self._read_ahead()
            return read

    def _checked(self, read: _Read) -> Slab:
        tiers = self._tiers
        try:
            read.done.result()
            slab = tiers.checked(read.number, read.header, read.buffer, read.classes)
        except DamageError as error:
            return tiers.mend(read.number, error)
        if read.for_cache:
            tiers.cached[read.number] = slab
        return slab

    def slabs(self, turns: Iterator[int]) -> Iterator[tuple[int, Slab]]:
        """One for each of this thread's turns. Each is valid until the next is asked for."""
        tiers = self._tiers
        for _ in turns:
            item = self._next()
            if isinstance(item, _Read):
                yield item.number, self._checked(item)
                if not item.for_cache:
                    self._free.append(item.buffer)
            else:
                yield item, tiers.cached.get(item) or tiers.recompute(item, self._classes)
