"""Large matrices that are seldom used, in nameless scratch files that look like arrays."""

import mmap
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path

import numpy as np


class Shelf:
    """The system keeps their pages while it has the room. Without a `place`, nothing is moved."""

    def __init__(self, place: Path | None = None) -> None:
        self._place, self._maps = place, weakref.WeakSet[mmap.mmap]()

    def keep(self, array: np.ndarray) -> np.ndarray:
        """Its equal. One that the disk refuses stays in memory."""
        if self._place is None or not array.size or isinstance(array.base, mmap.mmap):
            return array
        with suppress(OSError), tempfile.TemporaryFile(dir=self._place) as file:
            file.write(np.ascontiguousarray(array).data)
            file.flush()
            self._maps.add(mapped := mmap.mmap(file.fileno(), array.nbytes))
            return np.ndarray(array.shape, array.dtype, mapped)
        return array

    def rest(self) -> None:
        """Before work that needs the memory: the pages that were read are handed back."""
        for mapped in list(self._maps):
            mapped.madvise(mmap.MADV_DONTNEED)
