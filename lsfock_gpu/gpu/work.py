"""One stage's use of the card: its buffers, and one stream."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from lsfock_gpu.gpu.driver import Buffer, Card, Stream
from lsfock_gpu.simd.values import WIDTH

_SHARE_OF_FREE = 0.25  # of the video memory, for one buffer whose size is ours to choose


class Work:
    """A buffer lives at least as long as the `scope` that made it, whose end waits for the card."""

    def __init__(self, card: Card) -> None:
        self.card, self.stream, self._held = card, Stream(card), list[Any]()

    @contextmanager
    def scope(self) -> Iterator["Work"]:
        start = len(self._held)
        try:
            yield self
        finally:
            self.stream.finish()
            del self._held[start:]

    def room(self, wanted: float) -> int:
        return int(min(wanted, _SHARE_OF_FREE * self.card.free_bytes()))

    def empty(self, count: int, dtype: Any = np.uint8) -> Buffer:
        self._held.append(buffer := Buffer(int(count) * np.dtype(dtype).itemsize))
        return buffer

    def zeros(self, count: int, dtype: Any = np.uint8) -> Buffer:
        return self.clear(self.empty(count, dtype))

    def clear(self, buffer: Buffer) -> Buffer:
        self.stream.zero(buffer.address, buffer.size)
        return buffer

    def upload(self, array: Any, dtype: Any = None) -> Buffer:
        self._held.append(array := np.ascontiguousarray(array, dtype))
        self.stream.upload((buffer := self.empty(array.nbytes)).address, array)
        return buffer

    def download(self, buffer: Buffer, shape: Any, dtype: Any = np.float64) -> np.ndarray:
        array = np.empty(shape, dtype)
        assert array.nbytes <= buffer.size
        self.stream.download(array, buffer.address)
        self.stream.finish()
        return array

    def launch(
        self,
        program: Any,
        grid: tuple[int, ...],
        threads: int,
        job: dict[str, Any],
        shared_bytes: int = 0,
    ) -> None:
        if min(grid) > 0:
            shape = tuple(map(int, grid)), int(threads), int(shared_bytes)
            self.stream.launch_sized(program, *shape, program.argument(job))

    def launch_warps(self, program: Any, tasks: float, job: dict[str, Any]) -> None:
        """Enough to fill the card, or one for each task."""
        warps, each = int(np.ceil(min(tasks, self.card.warps))), self.card.sizes.block_warps
        self.launch(program, (-(-warps // each),), each * WIDTH, job)

    def launch_threads(self, program: Any, tasks: int, job: dict[str, Any]) -> None:
        self.launch_warps(program, tasks / WIDTH, job)
