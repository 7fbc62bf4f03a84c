"""What libxc itself says of a functional's parts, and so which ones we can compute."""

import ctypes
from functools import cache
from typing import Any, NamedTuple

from pyscf import lib

from lsfock_gpu.errors import InputError

# From libxc's xc.h.
_ENERGY, _POTENTIAL, _KERNEL, _THREE_DIMENSIONS = 1, 2, 4, 128
_YUKAWA, _LAPLACIAN, _KINETIC = 512 | 4096, 32768, 3


class Part(NamedTuple):
    name: str
    flags: int
    kind: int


@cache
def _function(name: str, result: Any) -> Any:
    function = lib.load_library("libxc_itrf")[name]  # indexing makes a copy for our own types
    function.restype = result
    return function


@cache
def part_of(number: int) -> Part:
    from pyscf.dft import libxc

    own = ctypes.c_void_p(_function("xc_func_alloc", ctypes.c_void_p)())
    failed = _function("xc_func_init", ctypes.c_int)(own, number, 1)
    flags = kind = 0
    if not failed:
        info = ctypes.c_void_p(_function("xc_func_get_info", ctypes.c_void_p)(own))
        flags, kind = (
            _function(f"xc_func_info_get_{x}", ctypes.c_int)(info) for x in ("flags", "kind")
        )
        _function("xc_func_end", None)(own)
    _function("xc_func_free", None)(own)
    names = {int(n): name for name, n in libxc.available_libxc_functionals().items()}
    return Part(names.get(number, str(number)).lower(), flags, kind)


def parts_of(xc: str) -> list[Part]:
    from pyscf.dft import libxc
    from pyscf.scf import dispersion

    return [part_of(int(number)) for number, _ in libxc.parse_xc(dispersion.parse_dft(xc)[0])[1]]


def check_functional(xc: str, name: str, with_response: bool = False) -> None:
    for part in parts_of(xc):
        causes = {
            "is a model potential, with no energy": not part.flags & _ENERGY,
            "has no potential": not part.flags & _POTENTIAL,
            "is made for one or two dimensions": not part.flags & _THREE_DIMENSIONS,
            "is a kinetic energy, not exchange or correlation": part.kind == _KINETIC,
            "has Yukawa's attenuation, and our integrals have erf's": part.flags & _YUKAWA,
            "needs the Laplacian, which PySCF does not support": part.flags & _LAPLACIAN,
            "has no second derivative in libxc": with_response and not part.flags & _KERNEL,
        }
        for cause in (cause for cause, holds in causes.items() if holds):
            whose = "it" if part.name == name else f"its part {part.name}"
            raise InputError(f"{name} cannot be used: {whose} {cause}. Use another functional.")
