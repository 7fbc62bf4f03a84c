"""Arguments that become another array on each thread, so that all threads can share one call."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from lsfock_gpu.simd.control import NULL
from lsfock_gpu.simd.values import I64, Pointer, Traced, Value, call, convert, emitter

_LINE = 64  # bytes


class Private(NamedTuple):
    """A buffer that each thread allocates as it enters a kernel, and frees as it leaves."""

    size: int
    example: np.ndarray  # empty, for its type


class PrivateZeros(Private):
    pass


def private(size: int, dtype: Any = np.float64) -> Private:
    """The kernel must write it before it reads."""
    return Private(int(size), np.empty(0, dtype))


def private_zeros(size: int, dtype: Any = np.float64) -> Private:
    return PrivateZeros(int(size), np.empty(0, dtype))


class Copies(NamedTuple):
    """Each thread sees one row of `values`. With fewer rows than threads, they take turns."""

    values: np.ndarray
    rows: int
    size: int
    first: int = 0

    @classmethod
    def of(cls, values: np.ndarray, first: int = 0) -> "Copies":
        return cls(values.reshape(-1), len(values), values[0].size, first)


def own_copy(copies: Traced, seat: Traced) -> Pointer:
    return copies.values + (copies.first + seat) % copies.rows * copies.size


@contextmanager
def allocated(buffers: list[Traced], zeroed: bool) -> Iterator[tuple[Traced, list[Pointer]]]:
    """Traced: whether there was the memory, and a place for each buffer in one allocation."""
    emit, starts = emitter.get(), [Value(I64(0))]
    for buffer in buffers:
        size = buffer.size * buffer.example.dtype.itemsize
        starts.append(starts[-1] + (size + 2 * _LINE - 1) // _LINE * _LINE)
    size = convert(starts[-1] + _LINE, I64)
    room = call("calloc", NULL.type, I64(1), size) if zeroed else call("malloc", NULL.type, size)
    address = Value(emit.ptrtoint(room.ir, I64))
    first = Pointer(room.ir, np.uint8) + ((0 - address) & (_LINE - 1))
    places = [(first + x).view(y.example.dtype) for x, y in zip(starts, buffers, strict=False)]
    yield address != 0, places
    call("free", ir.VoidType(), room.ir)
