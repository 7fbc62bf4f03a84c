"""One compilation of a file in `cuda/`, and the record that its kernel takes.

A record's layout is read from its `struct` there, so that it is defined only once.
"""

import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.gpu import kernels
from lsfock_gpu.integrals.hermite import hermite_count
from lsfock_gpu.offload import generator
from lsfock_gpu.xc.basis_values import BLOCK
from lsfock_gpu.xc.becke import STRATMANN_EDGE

MOST_THREADS = 128  # of a block of independent warps
_UNROLLED_SIDE, _UNROLLED_ORDER = (
    6,
    10,
)  # beyond which classes are long, and hold 1 or 2% of the work
_USUAL_FUNCTIONS = 1, 4, 9, 15, 25, 35, 49, 49  # of a pair of each order
_LONGEST_RUN = 1, 4, 5, 4, 3, 2, 2  # that divides those well
_REGISTERS, _SHARED_ROWS = 120, 160  # for a run's sums with its charges, and with its integrals
_TABLED_RUN = 4
_NUMBERS = {"int": "i4", "u32": "u4", "i64": "i8", "float": "f4", "double": "f8"}


class Program(NamedTuple):
    file: str
    function: str
    real: str = "double"
    orders: tuple[int, int] | None = None  # of the bra and the ket, if they are unrolled
    run: int = 1  # sets of a ket's charges that share each R
    shells: tuple[int, bool] | None = None  # the order of derivatives, and whether Cartesian

    @property
    def shared_bytes(self) -> int:
        """To be asked for: none needs more than every block may have."""
        return 0

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("f4" if self.real == "float" else "f8")

    @property
    def module(self) -> "Program":
        """Kernels of one file are compiled together."""
        return self._replace(function="")

    def source(self) -> str:
        bra, ket = self.orders or (0, 0)
        constants = kernels.format_constants() | {
            "SINGLE": int(self.real == "float"),
            "UNROLLED": int(self.orders is not None),
            "BRA": bra,
            "KET": ket,
            "RUN": self.run,
            "ORDER": self.shells[0] if self.shells else 0,
            "BLOCK": BLOCK,
            "MOST_THREADS": MOST_THREADS,
            "STRATMANN_EDGE": STRATMANN_EDGE,
        }
        text = kernels.pasted(self.file)
        generated = {
            "hermite tables": generator.hermite_tables(self.real == "float", not self.orders),
            "class": generator.class_sums(bra, ket, self.run) if self.orders else "",
            "shells": generator.shell_cases(*self.shells) if self.shells else "",
        }
        for name, lines in generated.items():
            text = text.replace(f'#include "{name}"', lines)
        sizes = (
            f'static_assert(sizeof({name}) == {record(self.file, name).itemsize}, "");'
            for name in set(re.findall(r"(\w+) job\) \{", kernels.pasted(self.file)))
        )
        unused = "#pragma nv_diag_suppress 177"  # no kernel uses all the tables
        head = unused, kernels.prelude(constants), f"typedef {self.real} Real;"
        return "\n".join([*head, text, *sorted(sizes)])

    def argument(self, job: dict[str, Any]) -> np.ndarray:
        """Pointers are given as buffers, addresses or None, and inner records as dicts."""
        return np.array([_packed(kind := _argument_type(self.file, self.function), job)], kind)


@cache
def record(file: str, name: str) -> np.dtype:
    """The layout of a `struct` of plain fields, in that file or in one that it includes."""
    text = re.sub(r"//.*", "", kernels.pasted(file))
    (body,), fields = re.findall(rf"struct {name} \{{(.*?)\}};", text, re.S), []
    for declaration in body.replace("const ", "").replace("unsigned char", "char").split(";")[:-1]:
        ((kind, names),) = re.findall(r"(\w+)(.*)", declaration, re.S)
        for field in names.split(","):
            own = "u8" if "*" in field else _NUMBERS.get(kind) or record(file, kind)
            fields.append((field.strip("* \n"), own))
    return np.dtype(fields, align=True)


def records(file: str, name: str, **columns: Any) -> np.ndarray:
    kind = record(file, name)
    assert columns.keys() == set(kind.names or ()), name
    found = np.zeros(np.broadcast(*columns.values()).shape, kind)
    for field, values in columns.items():
        found[field] = values
    return found


@cache
def _argument_type(file: str, function: str) -> np.dtype:
    (name,) = re.findall(rf" {function}\(const __grid_constant__ (\w+) job", kernels.pasted(file))
    return record(file, name)


def _packed(kind: np.dtype, job: dict[str, Any]) -> tuple:
    assert kind.names and len(job) == len(kind.names), job.keys() ^ set(kind.names or ())
    values = ((kind[name], job[name]) for name in kind.names)
    return tuple(
        _packed(own, x) if own.names else 0 if x is None else getattr(x, "address", x)
        for own, x in values
    )


def of_class(name: str, real: str, bra: int, ket: int, raised: int = 0) -> Program:
    """Of a kernel that rests on `cuda/hermite.cuh`. Double precision, being rare, is tabled."""
    is_unrolled = max(bra, ket) <= _UNROLLED_SIDE and bra + ket <= _UNROLLED_ORDER
    orders = (bra + raised, ket) if is_unrolled and real == "float" else None
    if name == "potentials":
        run = 1
    elif orders:
        sums = hermite_count(bra + raised)
        fitting = _REGISTERS // (sums + hermite_count(ket))
        run = max(
            min(_LONGEST_RUN[ket], fitting, _SHARED_ROWS // (sums + _USUAL_FUNCTIONS[bra])), 1
        )
    else:
        run = _TABLED_RUN
    return Program(f"{name}.cu", name, real, orders, run)


def of_classes(name: str, bra: int, ket: int, raised: int = 0) -> list[Program]:
    """All that orders up to these need."""
    classes = np.ndindex(bra + 1, ket + 1)
    every = (of_class(name, real, x, y, raised) for x, y in classes for real in ("double", "float"))
    return list(dict.fromkeys(every))
