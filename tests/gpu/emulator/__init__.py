"""A GPU emulated on the CPU. Only CuPy and nvCOMP are replaced; kvikio is the real one."""

import gc
import os
import sys
from contextlib import contextmanager

from tests.gpu.emulator import native, standins

_ABSENT = object()
_ON_THE_DRIVER = "driver reading work made workspace ring resident device self_test"


@contextmanager
def emulated(**settings):
    os.environ["KVIKIO_COMPAT_MODE"] = "ON"
    native.load_driver()
    import kvikio  # noqa: F401  before the stand-ins, which it must not see
    import nvidia

    from lsfock_gpu import gpu
    from lsfock_gpu.fock import choice

    def forget_product():
        gc.collect()
        choice.find_gpu.cache_clear()
        for name in _ON_THE_DRIVER.split():
            sys.modules.pop(f"lsfock_gpu.gpu.{name}", None)
            vars(gpu).pop(name, None)

    forget_product()
    places = (sys.modules, "cupy", standins.cupy), (vars(nvidia), "nvcomp", standins.nvcomp)
    before = [table.get(name, _ABSENT) for table, name, _ in places]
    for table, name, standin in places:
        table[name] = standin
    standins.machine = standins.Machine(**settings)
    try:
        yield standins.machine
    finally:
        forget_product()
        for (table, name, _), old in zip(places, before, strict=True):
            table[name] = old
            if old is _ABSENT:
                del table[name]
