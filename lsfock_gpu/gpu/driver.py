"""A thin layer over CuPy, nvCOMP and kvikio. Import it only once a device is known to exist."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import cupy
import numpy as np
import zstandard

from lsfock_gpu.errors import DamageError, DeviceError
from lsfock_gpu.gpu import kernels
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.memory import page_aligned

# kvikio's settings belong to the whole process, and so to a script that has loaded it already.
_KVIKIO_IS_OURS = "kvikio" not in sys.modules
import kvikio  # noqa: E402
import kvikio.defaults  # noqa: E402

_runtime = cupy.cuda.runtime
_TO_DEVICE, _TO_HOST = 1, 2  # cudaMemcpyKind
_PORTABLE = 1  # cudaHostRegisterPortable
_OUT_OF_MEMORY = 2  # cudaErrorMemoryAllocation
# kvikio's own defaults are one thread, reading through the page cache.
_READING = {
    "KVIKIO_NTHREADS": ("num_threads", 8),
    "KVIKIO_AUTO_DIRECT_IO_READ": ("auto_direct_io_read", True),
}
_TASK_BYTES = 4 << 20

_NVIDIA_FS = Path("/proc/driver/nvidia-fs")

Frame = tuple[int, int, int, int]  # the offset and size of its stored bytes, and of its content


class Buffer:
    """Page-aligned video memory, outside CuPy's pool so that it is really freed."""

    def __init__(self, size: int) -> None:
        try:
            memory = cupy.cuda.Memory(size + fmt.PAGE)
        except _runtime.CUDARuntimeError as error:
            if error.status != _OUT_OF_MEMORY:
                raise
            raise MemoryError("out of video memory") from error
        pointer = cupy.cuda.MemoryPointer(memory, -memory.ptr % fmt.PAGE)
        self.array = cupy.ndarray((size,), np.uint8, pointer)
        self.address, self.size = pointer.ptr, size


class Pinned:
    """Locks page-aligned host memory for the card to read. If that fails, copies are slower."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self._locked, self._device = array, False, cupy.cuda.Device()
        with suppress(_runtime.CUDARuntimeError):
            _runtime.hostRegister(array.ctypes.data, array.nbytes, _PORTABLE)
            self._locked = True

    @classmethod
    def of_size(cls, size: int) -> "Pinned":
        return cls(page_aligned(fmt.padded(size)))

    def __del__(self) -> None:
        if self._locked:
            with suppress(Exception):  # the runtime may have shut down
                self._device.use()  # or this thread would open the first card
                _runtime.hostUnregister(self.array.ctypes.data)


class Card:
    def __init__(self, number: int) -> None:
        self.number = number
        self.without_nvcomp = ""  # why indices are inflated on the CPU, if they are
        self.task_bytes = _TASK_BYTES  # of a read, for each of kvikio's threads
        self._functions: dict[kernels.Variant, Any] = {}

    @contextmanager
    def current(self) -> Iterator[None]:
        """Every call into this module happens within this, on whichever thread."""
        try:
            # Not `with`: leaving that selects card 0, and so opens a context there.
            cupy.cuda.Device(self.number).use()
            yield
        except (_runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError) as error:
            raise DeviceError(f"the GPU failed ({error})") from error

    def free_bytes(self) -> int:
        return _runtime.memGetInfo()[0]

    def function(self, variant: kernels.Variant) -> Any:
        if variant not in self._functions:
            code = kernels.source(variant)
            try:
                module = cupy.RawModule(code=code, options=kernels.OPTIONS)
                function = module.get_function(variant.function)
            except Exception as error:  # CuPy, NVRTC and the loader each have their own
                cause = str(error).strip().partition("\n")[0][:200]
                raise DeviceError(
                    f"the kernels cannot be compiled for this GPU ({cause})"
                ) from error
            if variant.shared_bytes > 48 << 10:
                function.max_dynamic_shared_size_bytes = variant.shared_bytes
            self._functions[variant] = function
        return self._functions[variant]


class Stream:
    """Work in order, which returns at once. Host arrays must live until it is done."""

    def __init__(self, card: Card) -> None:
        self._card, self._stream = card, cupy.cuda.Stream(non_blocking=True)
        self._codec: Any = None
        self._batches: Any = None

    def upload(self, address: int, array: np.ndarray) -> None:
        assert array.flags.c_contiguous
        if array.nbytes:
            _runtime.memcpyAsync(
                address, array.ctypes.data, array.nbytes, _TO_DEVICE, self._stream.ptr
            )

    def download(self, array: np.ndarray, address: int) -> None:
        assert array.flags.c_contiguous
        if array.nbytes:
            _runtime.memcpyAsync(
                array.ctypes.data, address, array.nbytes, _TO_HOST, self._stream.ptr
            )

    def zero(self, address: int, size: int) -> None:
        if size:
            _runtime.memsetAsync(address, 0, size, self._stream.ptr)

    def launch(self, variant: kernels.Variant, grid: tuple[int, ...], *args: Any) -> None:
        """Each argument is a NumPy scalar or record of the exact C type; an address is a uint64."""
        with self._stream:
            self._card.function(variant)(
                grid, (variant.threads,), args, shared_mem=variant.shared_bytes
            )

    def inflate(self, data: Buffer, frames: list[Frame]) -> None:
        """Decode zstd frames within a buffer: by nvCOMP until that fails, and then on the CPU."""
        if not self._card.without_nvcomp:
            try:
                return self._inflate_on_device(data, frames)
            except (ImportError, OSError, RuntimeError, ValueError, TypeError) as error:
                self._card.without_nvcomp = f"nvCOMP failed ({str(error)[:120]})"
        stored = [np.empty(size, np.uint8) for _, size, _, _ in frames]
        for array, (offset, *_) in zip(stored, frames, strict=True):
            self.download(array, data.address + offset)
        self.finish()
        self._batches = contents = []
        for array, (*_, place, length) in zip(stored, frames, strict=True):
            # A frame that is left out leaves zeros, which the index check refuses.
            with suppress(zstandard.ZstdError):
                if zstandard.frame_content_size(array.data) == length:
                    contents.append(np.frombuffer(zstandard.decompress(array.data), np.uint8))
                    self.upload(data.address + place, contents[-1])

    def _inflate_on_device(self, data: Buffer, frames: list[Frame]) -> None:
        from nvidia import nvcomp

        offsets, sizes, places, lengths = map(list, zip(*frames, strict=True))
        pointer = self._stream.ptr
        with self._stream:
            if self._codec is None:
                raw = nvcomp.BitstreamKind.RAW
                self._codec = nvcomp.Codec(
                    algorithm="Zstd", bitstream_kind=raw, cuda_stream=pointer
                )
            packed = nvcomp.as_arrays(data.array, offsets, sizes, cuda_stream=pointer)
            out = nvcomp.as_arrays(data.array, places, lengths, cuda_stream=pointer)
            # With no config it reads the frames' own headers. One made from sizes alone is
            # documented only for the output of its own encoder.
            decoded = self._codec.decode(packed, out=out)
        self._batches = packed, out
        if [decoded[n].buffer_size for n in range(len(decoded))] != lengths:
            raise RuntimeError("it returned other sizes than the frames hold")

    def record(self) -> Any:
        """An event whose `synchronize()` sleeps until the work so far is done."""
        return self._stream.record(cupy.cuda.Event(block=True, disable_timing=True))

    def wait_for(self, event: Any) -> None:
        self._stream.wait_event(event)

    def finish(self) -> None:
        self.record().synchronize()


@cache
def has_gpudirect() -> bool:
    """cuFile loads on any card, and is then slower than plain reads. So it is asked last."""
    if not _NVIDIA_FS.exists():
        return False
    if b"GeForce" in _runtime.getDeviceProperties(cupy.cuda.Device().id)["name"]:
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


def gpudirect_share(work: Any) -> float:
    """The share of the bytes that `work()` read through GPUDirect Storage proper."""
    with kvikio.SummaryMonitor() as monitor:
        work()
        summary = monitor.get()
    through_cufile = summary.by_backend["GDS"]["bytes_transferred"]
    # cuFile has a compatibility mode of its own, which kvikio counts as GDS.
    if through_cufile and has_gpudirect():
        return through_cufile / summary.bytes_transferred
    return 0.0
