"""Compile CUDA sources for the CPU, and a stand-in for the driver library."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
import threading
from functools import cache
from itertools import takewhile
from pathlib import Path

HERE = Path(__file__).parent
_HEADERS = "".join(path.read_text() for path in sorted(HERE.glob("*.hpp")))
_DRIVER_FUNCTIONS = """Init MemHostAlloc MemFreeHost MemHostRegister MemHostUnregister
MemcpyHtoDAsync MemcpyDtoHAsync MemcpyAsync MemcpyBatchAsync PointerGetAttribute
PointerGetAttributes CtxCreate CtxDestroy CtxPushCurrent CtxPopCurrent CtxGetCurrent CtxGetDevice
MemGetAddressRange GetErrorName GetErrorString DeviceGet DeviceGetCount DeviceGetAttribute
DevicePrimaryCtxRetain DevicePrimaryCtxRelease StreamSynchronize StreamCreate StreamDestroy
EventSynchronize EventCreate EventDestroy EventRecord EventQuery LaunchHostFunc"""


def _build(source, *flags, name="kernel.so"):
    key = hashlib.sha256(f"{source}{flags}{_HEADERS}".encode()).hexdigest()[:20]
    folder = Path(tempfile.gettempdir()) / f"lsfock-emulator-{os.getuid()}" / key
    if not (folder / name).exists():
        folder.mkdir(parents=True, exist_ok=True)
        partial = folder / f"{os.getpid()}-{threading.get_ident()}.partial"
        command = ["g++", "-std=c++17", "-shared", "-fPIC", "-x", "c++", "-", "-x", "none"]
        command += [*flags, f"-I{HERE}", "-o", partial]
        subprocess.run(command, input=source, text=True, check=True)
        partial.replace(folder / name)
    return folder / name


def _flags(level):
    sanitized = "libasan" in os.environ.get("LD_PRELOAD", "")
    return [f"-O{min(level, 1)}", "-g1", "-fsanitize=address"] if sanitized else [f"-O{level}"]


@cache
def _scheduler():
    return str(_build((HERE / "scheduler.cpp").read_text(), *_flags(2), name="scheduler.so"))


@cache
def kernel_library(source):
    """The classes are many, and each runs briefly, so they are not optimised."""
    names = re.findall(r"__global__ void(?:\s+__launch_bounds__\(.*?\))?\s+(\w+)", source)
    text = "\n".join(['#include "shim.hpp"', source, *(f"EXPORT_KERNEL({x})" for x in names)])
    flags = "-fno-strict-aliasing", "-fno-gnu-unique", "-Wl,-Bsymbolic", _scheduler()
    return ctypes.CDLL(_build(text, *flags, *_flags(0 if "UNROLLED 1" in source else 2)))


def parameters(library, name):
    """As NumPy names their types."""
    describe = library[f"parameters_{name}"]
    describe.restype = ctypes.POINTER(ctypes.c_int)
    return [f"{chr(code & 255)}{code >> 8}" for code in takewhile(bool, describe())]


def driver_stand_in():
    """Every call answers "not initialised", on which the real kvikio reads into host memory."""
    names = [
        f"cu{name}{end}" for name in _DRIVER_FUNCTIONS.split() for end in ("", "_v2", "_v3", "_v4")
    ]
    source = "".join(f'extern "C" int {name}() {{ return 3; }}\n' for name in names)
    # kvikio deadlocks if this one fails.
    source += 'extern "C" int cuDriverGetVersion(int* version) { *version = 13000; return 0; }'
    return _build(source, "-Wl,-soname,libcuda.so.1", name="libcuda.so.1")


@cache
def load_driver():
    try:
        return ctypes.CDLL("libcuda.so.1")
    except OSError:
        return ctypes.CDLL(driver_stand_in(), ctypes.RTLD_GLOBAL)
