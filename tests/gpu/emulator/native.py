"""Compile CUDA sources for the CPU, and a stand-in for the driver library."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

SHIM = Path(__file__).with_name("shim.hpp")
_DRIVER_FUNCTIONS = """Init MemHostAlloc MemFreeHost MemHostRegister MemHostUnregister
MemcpyHtoDAsync MemcpyDtoHAsync MemcpyAsync MemcpyBatchAsync PointerGetAttribute
PointerGetAttributes CtxCreate CtxDestroy CtxPushCurrent CtxPopCurrent CtxGetCurrent CtxGetDevice
MemGetAddressRange GetErrorName GetErrorString DeviceGet DeviceGetCount DeviceGetAttribute
DevicePrimaryCtxRetain DevicePrimaryCtxRelease StreamSynchronize StreamCreate StreamDestroy
EventSynchronize EventCreate EventDestroy EventRecord EventQuery LaunchHostFunc"""


def _build(source, *flags, name="kernel.so"):
    key = hashlib.sha256(f"{source}{flags}{SHIM.read_text()}".encode()).hexdigest()[:20]
    folder = Path(tempfile.gettempdir()) / f"lsfock-emulator-{os.getuid()}" / key
    if not (folder / name).exists():
        folder.mkdir(parents=True, exist_ok=True)
        partial = folder / f"{os.getpid()}.partial"
        command = ["g++", "-std=c++17", "-shared", "-fPIC", *flags, "-x", "c++", "-", "-o", partial]
        subprocess.run(command, input=source, text=True, check=True)
        partial.replace(folder / name)
    return folder / name


@cache
def kernel_library(source, function):
    sanitized = "libasan" in os.environ.get("LD_PRELOAD", "")
    flags = ["-O1", "-g", "-fsanitize=address"] if sanitized else ["-O2"]
    text = f'#include "{SHIM}"\n{source}\nEXPORT_KERNEL({function})\n'
    library = ctypes.CDLL(
        _build(text, "-fno-strict-aliasing", "-fno-gnu-unique", "-Wl,-Bsymbolic", *flags)
    )
    library.parameters.restype = ctypes.c_char_p
    return library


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
