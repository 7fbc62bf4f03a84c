"""Turn a traced function into a cached numba function that releases the GIL."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from llvmlite import binding
from numba import config, njit, types
from numba.extending import intrinsic

from lsfock_gpu.simd.calling import emit_call
from lsfock_gpu.simd.digest import sources_digest
from lsfock_gpu.simd.values import Traced, emitter

_LEAN = {"no_cfunc_wrapper": True, "_nrt": False}  # they only shorten the compilation
_body: Any = None  # each kernel's copy of _shell sees its own


def _shell(*args: Any) -> int:
    return _body(args)


def cpu_has(feature: str) -> bool:
    """Whether kernels are compiled for a CPU with this LLVM feature."""
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return f"+{feature}" in features.split(",")


def register_lanes(dtype: Any) -> int:
    """How many numbers of this type one vector register holds."""
    return (64 if cpu_has("avx512f") else 32) // np.dtype(dtype).itemsize


def kernel(function: Callable[..., Traced]) -> Callable[..., int]:
    """Compile `function` on first use. It may return one integer."""

    def lower(context: Any, emit: Any, signature: Any, args: Any) -> Any:
        token = emitter.set(emit)
        try:
            return emit_call(context, function, signature.args[0], args[0])
        finally:
            emitter.reset(token)

    body = intrinsic(lambda _, args: (types.int64(args), lower))
    shell = FunctionType(_shell.__code__, {**globals(), "_body": body})
    path, line = Path(function.__code__.co_filename), function.__code__.co_firstlineno
    shell.__qualname__ = f"{function.__name__}_{line}_{sources_digest(path)}"
    try:
        from numba.core.compiler import Flags

        compiled = njit(nogil=True, **_LEAN)(shell)
        compiled.targetdescr.options.parse_as_flags(Flags(), compiled.targetoptions)
        lean = True
    except Exception:  # this numba has other private options
        shell.__qualname__ += "_plain"  # cached apart, since it needs numba's runtime started
        compiled, lean = njit(nogil=True)(shell), False
    if path.is_file():
        with suppress(RuntimeError):  # no folder is writable: compile in every run
            compiled.enable_caching()
            if lean:
                _load_without_imports(compiled)
    return compiled


def _load_without_imports(compiled: Any) -> None:
    """Loading would first import all of numba's library, for half a second. No kernel uses it."""
    with suppress(AttributeError):
        cache, usual = compiled._cache, compiled._cache.load_overload

        def load(*args: Any) -> Any:
            try:
                return cache._load_overload(*args)
            except Exception:
                with suppress(Exception):
                    return usual(*args)
            # Damaged, or it names a module that has moved: compile again.
            with suppress(OSError):
                cache.flush()
            return None

        cache.load_overload = load


def aligned(count: int, dtype: Any = np.float64, alignment: int = 64) -> np.ndarray:
    """Zeros whose address is a multiple of `alignment`. Untouched pages cost no memory."""
    size = int(count) * np.dtype(dtype).itemsize
    room = np.zeros(size + alignment, np.uint8)
    start = -room.ctypes.data % alignment
    return room[start : start + size].view(dtype)
