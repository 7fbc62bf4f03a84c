"""Page-aligned room for slabs, as unbuffered reads and writes need it."""

import mmap
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from lsfock_gpu.store.format import PAGE, padded

SLACK = 64  # the kernels touch this much past an index
_CHUNK_BYTES = 64 << 20

Allocator = Callable[[int], np.ndarray]


def page_aligned(size: int) -> np.ndarray:
    room = np.empty(size + PAGE + SLACK, np.uint8)
    start = -room.ctypes.data % PAGE
    return room[start : start + size]


def sparse_zeros(count: int, dtype: Any) -> np.ndarray:
    """Room that is seldom filled. Unlike the heap's, it costs only the pages that are touched."""
    size = int(count) * np.dtype(dtype).itemsize
    return np.frombuffer(mmap.mmap(-1, max(size, 8), mmap.MAP_PRIVATE), dtype, count)


class Arena:
    """An allocator for slabs that are all freed together.

    Its chunks are large enough for huge pages, which are much cheaper to fault in and to stream.
    """

    def __init__(self) -> None:
        self._left, self._lock = np.empty(0, np.uint8), threading.Lock()

    def __call__(self, size: int) -> np.ndarray:
        with self._lock:
            if size > len(self._left):
                self._left = page_aligned(max(size, _CHUNK_BYTES))
            room, self._left = self._left[:size], self._left[padded(size) :]
            return room
