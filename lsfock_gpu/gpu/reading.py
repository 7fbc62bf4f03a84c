"""Slabs on their way from their files to the card: by kvikio, or else through pinned memory."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from lsfock_gpu.errors import DamageError
from lsfock_gpu.gpu.driver import Buffer, Stream, current_name
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.files import SlabFiles

# kvikio's settings belong to the whole process, and so to a script that has loaded it already.
_KVIKIO_IS_OURS = "kvikio" not in sys.modules
try:
    import kvikio
    import kvikio.defaults
except Exception:  # it is missing, or one of its libraries is
    kvikio = None

_THREADS = 8
# kvikio's own defaults are one thread, reading through the page cache.
_READING = {
    "KVIKIO_NTHREADS": ("num_threads", _THREADS),
    "KVIKIO_AUTO_DIRECT_IO_READ": ("auto_direct_io_read", True),
}
_NVIDIA_FS = Path("/proc/driver/nvidia-fs")


def has_kvikio() -> bool:
    return kvikio is not None


@cache
def has_gpudirect() -> bool:
    """cuFile loads on any card, and is then slower than plain reads. So it is asked last."""
    if not _NVIDIA_FS.exists() or b"GeForce" in current_name():
        return False
    try:
        import kvikio.cufile_driver as cufile

        return bool(cufile.get("is_gds_available"))
    except RuntimeError:
        return False


def reading_settings() -> dict[str, Any]:
    """Those that the user has not set in the environment."""
    mode = kvikio.CompatMode.AUTO if has_gpudirect() else kvikio.CompatMode.ON
    wanted = _READING | {"KVIKIO_COMPAT_MODE": ("compat_mode", mode)}
    return dict(setting for name, setting in wanted.items() if name not in os.environ)


@cache
def prepare_reading() -> None:
    """Once, since each change makes kvikio's threads anew."""
    if _KVIKIO_IS_OURS and (settings := reading_settings()):
        kvikio.defaults.set(settings)


class Read:
    """A slab on its way from its file. No stream orders this: the buffer must be idle.

    kvikio reports a bad file and a bad device alike, so a `DamageError` from here is a suspicion.
    """

    def __init__(self, path: Path, buffer: Buffer, offset: int, size: int, task_bytes: int) -> None:
        prepare_reading()
        self._size, self._file, self._future = size, None, None
        self._problem = "it is too short"
        try:
            self._file = kvikio.CuFile(path, "r")
            self._target = buffer.array[offset : offset + size]
            self._future = self._file.pread(self._target, size, fmt.PAGE, task_bytes)
        except (OSError, RuntimeError) as error:
            self._problem = f"it cannot be read ({str(error)[-120:]})"

    def finish(self) -> None:
        future, self._future, done = self._future, None, 0
        try:
            done = future.get() if future else 0
        except (OSError, RuntimeError) as error:
            self._problem = f"it cannot be read ({str(error)[-120:]})"
        finally:
            if self._file:
                self._file.close()
                self._file = None
        if done != self._size:
            raise DamageError(self._problem)


@cache
def _readers(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_THREADS, "lsfock-read")


class PinnedRead:
    """Without kvikio: into idle pinned memory, and from there to the card in a stream's order."""

    def __init__(self, path: Path, pinned: np.ndarray, stream: Stream, address: int) -> None:
        self._pinned, self._stream, self._address = pinned, stream, address
        files = SlabFiles(path.parent, "", "")
        self._future = _readers(os.getpid()).submit(files.read_body, path, pinned)

    def finish(self) -> None:
        self._future.result()
        self._stream.upload(self._address, self._pinned)


def write_body(path: Path, buffer: Buffer, offset: int, size: int, task_bytes: int) -> bool:
    """After the file's first page. The buffer must be idle. False if kvikio cannot."""
    if not has_kvikio():
        return False
    prepare_reading()
    try:
        with kvikio.CuFile(path, "r+") as file:
            body = buffer.array[offset : offset + size]
            return bool(file.pwrite(body, size, fmt.PAGE, task_bytes).get() == size)
    except (OSError, RuntimeError):
        return False


def gpudirect_share(work: Any) -> float:
    """The share of the bytes that `work()` read through GPUDirect Storage proper."""
    if not has_kvikio():
        return 0.0
    with kvikio.SummaryMonitor() as monitor:
        work()
        summary = monitor.get()
    through_cufile = summary.by_backend["GDS"]["bytes_transferred"]
    # cuFile has a compatibility mode of its own, which kvikio counts as GDS.
    if through_cufile and has_gpudirect():
        return through_cufile / summary.bytes_transferred
    return 0.0
