"""The names under which earlier releases pickled their objects, and where those are now."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "lsfock_gpu.scf.adapter": {
        "StoredSCF": "lsfock_gpu.adapter.mixin.StoredSCF",
        "_Settings": "lsfock_gpu.adapter.attachment.Attachment",
        "_Log": "lsfock_gpu.adapter.attachment.PyscfLog",
    },
    "lsfock_gpu.scf.registry": {"StoreRegistry": "lsfock_gpu.fock.registry.StoreRegistry"},
    "lsfock_gpu.scf.history": {"History": "builtins.tuple"},  # a tag on potentials, now unread
    "lsfock_gpu.scf.copying": {"blank_object": "lsfock_gpu.adapter.copying.blank_object"},
    "lsfock_gpu.xc.numint": {"FastNumInt": "lsfock_gpu.adapter.numint.FastNumInt"},
    "lsfock_gpu.xc.partition": {"FastGrids": "lsfock_gpu.adapter.grids.FastGrids"},
    "lsfock_gpu.runtime.workers": {"Workers": "lsfock_gpu.runtime.team.Team"},
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _MOVED[self.__name__]:
            raise AttributeError(name)
        module, _, name = _MOVED[self.__name__][name].rpartition(".")
        return getattr(import_module(module), name)


def keep_old_pickles_loading() -> None:
    sys.modules.update({name: _Moved(name) for name in _MOVED})
