"""A thin layer over CuPy, nvCOMP and kvikio. Import it only once a device is known to exist."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import cupy
import kvikio
import kvikio.defaults
import numpy as np
from nvidia import nvcomp

from lsfock_gpu.errors import DamageError, LsfockError
from lsfock_gpu.gpu import kernels
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.memory import page_aligned

_runtime = cupy.cuda.runtime
_TO_DEVICE, _TO_HOST = 1, 2  # cudaMemcpyKind
_PORTABLE = 1  # cudaHostRegisterPortable
_OUT_OF_MEMORY = 2  # cudaErrorMemoryAllocation
# kvikio's own defaults are one thread, reading through the page cache.
_READING = {"num_threads": 8, "task_size": 4 << 20, "auto_direct_io_read": True}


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
        self.array, self._locked = array, False
        with suppress(_runtime.CUDARuntimeError):
            _runtime.hostRegister(array.ctypes.data, array.nbytes, _PORTABLE)
            self._locked = True

    @classmethod
    def of_size(cls, size: int) -> "Pinned":
        return cls(page_aligned(fmt.padded(size)))

    def __del__(self) -> None:
        if self._locked:
            with suppress(Exception):  # the runtime may have shut down
                _runtime.hostUnregister(self.array.ctypes.data)


class Card:
    def __init__(self, number: int) -> None:
        self.number = number
        self._functions: dict[kernels.Variant, Any] = {}

    @contextmanager
    def current(self) -> Iterator[None]:
        """Every call into this module happens within this, on whichever thread."""
        try:
            with cupy.cuda.Device(self.number):
                yield
        except (_runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError) as error:
            raise LsfockError(f"the GPU failed ({error}). Try --device cpu.") from error

    def free_bytes(self) -> int:
        return _runtime.memGetInfo()[0]

    def function(self, variant: kernels.Variant) -> Any:
        if variant not in self._functions:
            module = cupy.RawModule(code=kernels.source(variant), options=kernels.OPTIONS)
            function = module.get_function(variant.function)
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

    def launch(self, variant: kernels.Variant, grid: tuple[int, ...], *args: np.generic) -> None:
        """Each argument is a NumPy scalar of the exact C type; an address is a uint64."""
        with self._stream:
            self._card.function(variant)(
                grid, (variant.threads,), args, shared_mem=variant.shared_bytes
            )

    def inflate(
        self, source: Buffer, target: Buffer, frames: list[tuple[int, int, int, int]]
    ) -> None:
        """Decode zstd frames, each given as offset and size in `source` and then in `target`."""
        offsets, sizes, places, lengths = map(list, zip(*frames, strict=True))
        pointer = self._stream.ptr
        with self._stream:
            if self._codec is None:
                raw = nvcomp.BitstreamKind.RAW
                self._codec = nvcomp.Codec(
                    algorithm="Zstd", bitstream_kind=raw, cuda_stream=pointer
                )
            packed = nvcomp.as_arrays(source.array, offsets, sizes, cuda_stream=pointer)
            out = nvcomp.as_arrays(target.array, places, lengths, cuda_stream=pointer)
            # Given the sizes, nvCOMP need not stop the stream to read them from the frames.
            config = self._codec.decompression_config(self._codec.compression_config(lengths))
            self._codec.decode(packed, out=out, decompression_config=config)
        self._batches = packed, out, config

    def record(self) -> Any:
        """An event whose `synchronize()` sleeps until the work so far is done."""
        return self._stream.record(cupy.cuda.Event(block=True, disable_timing=True))

    def wait_for(self, event: Any) -> None:
        self._stream.wait_event(event)

    def finish(self) -> None:
        self.record().synchronize()


def reading() -> Any:
    """A context in which to start and finish reads."""
    return kvikio.defaults.set(_READING)


class Read:
    """A slab on its way from its file. No stream orders this: the buffer must be idle."""

    def __init__(self, path: Path, buffer: Buffer, offset: int, size: int) -> None:
        self._size, self._file, self._future = size, None, None
        self._problem = "it is too short"
        try:
            self._file = kvikio.CuFile(path, "r")
            self._target = buffer.array[offset : offset + size]
            self._future = self._file.pread(self._target, size, fmt.PAGE)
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


def direct_share(work: Any) -> float:
    """The share of the bytes that `work()` read through GPUDirect Storage proper."""
    import kvikio.cufile_driver

    with kvikio.SummaryMonitor() as monitor:
        work()
        summary = monitor.get()
    through_cufile = summary.by_backend["GDS"]["bytes_transferred"]
    # cuFile has a compatibility mode of its own, which kvikio counts as GDS.
    if through_cufile and kvikio.cufile_driver.get("is_gds_available"):
        return through_cufile / summary.bytes_transferred
    return 0.0
