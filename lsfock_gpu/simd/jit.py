"""Turn a traced function into a cached numba function that releases the GIL."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np
from llvmlite import binding
from numba import config, njit, types
from numba.extending import intrinsic
from numba.np.numpy_support import as_dtype

from lsfock_gpu.simd.control import denormals_flushed
from lsfock_gpu.simd.values import F64, I64, Pointer, Traced, Value, convert, emitter

_body: Any = None  # each kernel's copy of _shell sees its own


def _shell(*args: Any) -> int:
    return _body(args)


@cache
def _sources_digest() -> str:
    """Names the compiled code, since numba's cache misses changes in imported files."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for folder in ("simd", "integrals", "store", "fock"):
        for path in sorted((package / folder).glob("*.py")):
            source = path.read_bytes()
            if folder == "simd" or b"lsfock_gpu.simd" in source or b"compiled into" in source:
                digest.update(source)
    return digest.hexdigest()[:12]


def cpu_has(feature: str) -> bool:
    """Whether kernels are compiled for a CPU with this LLVM feature."""
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return f"+{feature}" in features.split(",")


def _traced(context: Any, kind: Any, value: Any) -> Traced:
    emit = emitter.get()
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError("kernels take C-contiguous arrays")
        return Pointer(context.make_array(kind)(context, emit, value).data, as_dtype(kind.dtype))
    if isinstance(kind, types.BaseTuple):
        items = [
            _traced(context, item, emit.extract_value(value, n)) for n, item in enumerate(kind)
        ]
        if isinstance(kind, types.BaseNamedTuple):
            return SimpleNamespace(**dict(zip(kind.fields, items, strict=True)))
        return items
    if isinstance(kind, types.Boolean):
        return Value(value)
    return Value(convert(Value(value), F64 if isinstance(kind, types.Float) else I64))


def kernel(function: Callable[..., Traced]) -> Callable[..., int]:
    """Compile `function` on first use. It may return one integer."""

    def lower(context: Any, emit: Any, signature: Any, args: Any) -> Any:
        token = emitter.set(emit)
        with denormals_flushed():
            result = function(*_traced(context, signature.args[0], args[0]))
            result = convert(0 if result is None else result, I64)
        emitter.reset(token)
        return result

    body = intrinsic(lambda _, args: (types.int64(args), lower))
    shell = FunctionType(_shell.__code__, {**globals(), "_body": body})
    shell.__qualname__ = f"{function.__name__}_{_sources_digest()}"
    compiled = njit(nogil=True, no_cfunc_wrapper=True, _nrt=False)(shell)
    with suppress(RuntimeError):  # no folder is writable: compile in every run
        compiled.enable_caching()
        # Loading would first import all of numba's library, for half a second. No kernel uses it.
        cache = compiled._cache
        cache.load_overload = getattr(cache, "_load_overload", cache.load_overload)
    return compiled


def aligned(count: int, dtype: Any = np.float64, alignment: int = 64) -> np.ndarray:
    """Zeros whose address is a multiple of `alignment`. Untouched pages cost no memory."""
    size = int(count) * np.dtype(dtype).itemsize
    room = np.zeros(size + alignment, np.uint8)
    start = -room.ctypes.data % alignment
    return room[start : start + size].view(dtype)
