"""The CUDA kernels' sources, variants and argument records."""

import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lsfock_gpu.simd.values import WIDTH
from lsfock_gpu.store import format as fmt

TILE_RUN = 16  # tiles for one thread block: long enough to reuse a staged domain
ROWS_AT_ONCE = 4  # whose loads a warp issues together
OPTIONS = ("--std=c++17",)

# Addresses are on the device. A block that is absent or screened out has size 0.
BLOCK = np.dtype(
    [("words", "u8"), ("index", "u8"), ("size", "u8"), ("rows", "u4"), ("word_rows", "u4")],
    align=True,
)
SLAB = np.dtype(
    [("blocks", BLOCK, fmt.CLASSES)]
    + [(name, "u4") for name in ("number", "panels", "tiles", "first_panel", "first_item")],
    align=True,
)
# Passed by value with typed pointers, so that atomics on them are not waited for.
_POINTERS = {
    "single": "const float*",
    **dict.fromkeys(("double_", "weight", "peaks", "between"), "const double*"),
    **dict.fromkeys(("coulomb", "exchange"), "double*"),
}
DENSITIES = np.dtype(
    [(name, "u8") for name in _POINTERS]
    + [("limits", "f8", fmt.CLASSES)]
    + [(name, "u4") for name in ("stack", "coulomb_count", "domains")],
    align=True,
)
_RECORDS = {BLOCK: "Block", SLAB: "Slab", DENSITIES: "Densities"}
_C_TYPES = {np.dtype("u4"): "u32", np.dtype("u8"): "u64", np.dtype("f8"): "double"} | _RECORDS


class Variant(NamedTuple):
    """One compilation of one kernel."""

    file: str
    function: str
    real: str = "float"
    stack: int = 1
    with_k: bool = False

    @property
    def module(self) -> "Variant":
        return self

    def source(self) -> str:
        """The format's facts and the variant's parameters, followed by the files as they are."""
        constants = {
            "REAL": self.real,
            "STACK": self.stack,
            "THREADS": self.threads,
            "BLOCKS": self.blocks,
            "WITH_K": int(self.with_k),
        }
        return f"{prelude(format_constants() | constants)}\n{pasted(self.file)}"

    @property
    def shared_bytes(self) -> int:
        near = 2 * WIDTH * self.stack * 4 * WIDTH * (4 if self.real == "float" else 8)
        return near if self.with_k else 8 * TILE_RUN

    @property
    def blocks(self) -> int:
        """For a multiprocessor. Left to itself, the compiler takes too few registers and spills."""
        return 3 if (self.real, self.stack) == ("float", 1) else 512 // self.threads

    @property
    def threads(self) -> int:
        # A block with 64 KiB has a multiprocessor to itself, and needs more warps to keep it busy.
        return 512 if self.shared_bytes > 1 << 15 else 256


CHECKSUM, CHECK_INDEX = Variant("checks.cu", "checksum"), Variant("checks.cu", "check_index")
CHECK_INFLATED = Variant("checks.cu", "check_inflated")


def contraction(single: bool, densities: int, with_k: bool) -> Variant:
    """Two densities in single precision, or one in double, fill the 64 KiB that every card has."""
    stack = 2 if single and densities > 1 else 1
    return Variant("contract.cu", "contract", "float" if single else "double", stack, with_k)


def all_variants() -> list[Variant]:
    flags = False, True
    contractions = {contraction(s, n, k) for s in flags for n in (1, 2) for k in flags}
    return [CHECKSUM, CHECK_INDEX, CHECK_INFLATED, *sorted(contractions)]


def source_folder() -> Path:
    """In a wheel the kernels are package data; in a checkout they are at the top."""
    here = Path(__file__).parent
    return here / "cuda" if (here / "cuda").is_dir() else here.parents[1] / "cuda"


def _declare(record: np.dtype) -> str:
    name, fields = _RECORDS[record], ""
    for field in record.names or ():
        kind = record[field]
        c_type = _POINTERS.get(field) or _C_TYPES[kind.base]
        fields += f" {c_type} {field}{''.join(f'[{n}]' for n in kind.shape)};"
    return f'struct {name} {{{fields} }};\nstatic_assert(sizeof({name}) == {record.itemsize}, "");'


def format_constants() -> dict[str, object]:
    shared = (
        "CLASSES TILE SEGMENT_ROWS LOCAL_BITS CODE_SHIFT HALVINGS_SHIFT HIGH_SHIFT FIRST_HIGH_CODE"
    )
    return {name: getattr(fmt, name) for name in shared.split()} | {
        "WIDTH": WIDTH,
        "TILE_RUN": TILE_RUN,
        "CHECKSUM_BYTES": fmt.CHECKSUM_BYTES,
        "CHECKSUM_STEP": f"{fmt.CHECKSUM_STEP}ull",
        "LEAST_WIDTHS": f"{int.from_bytes(bytes(fmt.LEAST_WIDTH), 'little')}ull",
        "HIGH_WIDTHS": f"{int.from_bytes(bytes(fmt.HIGH_WIDTHS), 'little')}u",
        "ROWS_AT_ONCE": ROWS_AT_ONCE,
    }


def prelude(constants: dict[str, object]) -> str:
    types = "unsigned short u16", "unsigned u32", "unsigned long long u64", "long long i64"
    defines = (f"#define {name} {value}" for name, value in constants.items())
    return "\n".join([*(f"typedef {x};" for x in types), *defines, *map(_declare, _RECORDS)])


@cache
def pasted(file: str) -> str:
    """With each file that it includes, once. CuPy's cache would not see a change in those."""
    seen = set[str]()

    def included(line: re.Match[str]) -> str:
        if (name := line[1]) in seen:
            return ""
        seen.add(name)
        return text_of(name) if name.endswith(".cuh") else line[0]

    def text_of(name: str) -> str:
        return re.sub(r'#include "(.*)"', included, (source_folder() / name).read_text())

    return text_of(file)
