"""How fast a folder's disk reads, from a small file."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from lsfock_gpu.store.files import SlabFiles
from lsfock_gpu.store.memory import page_aligned
from lsfock_gpu.store.scratch import Scratch
from lsfock_gpu.store.slab import Header, Slab

_FILES, _BYTES = 8, 4 << 20


def drop_from_page_cache(files: SlabFiles, numbers: list[int]) -> None:
    """Direct reads pass the cache anyway; buffered ones must be made to."""
    if files.unbuffered or not hasattr(os, "posix_fadvise"):
        return
    for number in numbers:
        with files.path(number).open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def read_rate(folder: Path) -> float:
    """Bytes a second."""
    scratch, numbers = Scratch(folder), list(range(_FILES))
    try:
        files, images = SlabFiles(scratch.folder, "", ""), [page_aligned(_BYTES) for _ in numbers]
        for number, image in enumerate(images):
            image[:] = np.frombuffer(np.random.default_rng(number).bytes(_BYTES), np.uint8)
            files.write(number, Slab(Header(0, 0, ()), image, []))
        drop_from_page_cache(files, numbers)
        start = time.perf_counter()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(files.read, numbers, images))
        return _FILES * _BYTES / (time.perf_counter() - start)
    finally:
        scratch.close()
