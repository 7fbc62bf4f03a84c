"""Compile the kernels with NVRTC, and read their machine code for sm_89. Needs no card.

The figures are those of the contraction's row loop, and of every stage's kernels and classes.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from lsfock_gpu.gpu import kernels
from lsfock_gpu.offload.programs import Program
from lsfock_gpu.offload.routes import ROUTES, all_levels
from lsfock_gpu.runtime.machine import usable_cores

# What an sm_89 multiprocessor has, and what it keeps back for each block.
_REGISTERS, _SHARED_BYTES, _THREADS, _RESERVED_BYTES = 1 << 16, 100 << 10, 1536, 1 << 10


def compiled(variant: kernels.Variant | Program, architecture: int = 89) -> tuple[bytes, str]:
    """The cubin and the assembler's report. CuPy adds the first two options itself."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(variant.source(), variant.file, [], [])
    options = ["-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v", "--no-cache"]
    try:
        nvrtc.compileProgram(program, [*kernels.OPTIONS, *options])
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    # CuPy takes the last byte for the end of a string, and drops it.
    return nvrtc.getCUBIN(program) + b"\0", nvrtc.getProgramLog(program)


def instructions(cubin: bytes) -> list[tuple[int, str]]:
    import nvidia

    folders = [str(x) for root in nvidia.__path__ for x in Path(root).glob("*/bin")]
    environment = os.environ | {"PATH": os.pathsep.join([*folders, os.environ["PATH"]])}
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        text = subprocess.check_output(
            ["cuobjdump", "-sass", file.name], env=environment, text=True
        )
    return [(int(at, 16), x) for at, x in re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?)\s*;", text)]


def row_loop(code: list[tuple[int, str]]) -> list[str]:
    """The shortest loop that turns a group of rows' integers into floats."""
    jumps = ((at, re.search(r"BRA\b.*0x([0-9a-f]+)", text)) for at, text in code)
    loops = (
        [text for at, text in code if int(jump[1], 16) <= at <= end] for end, jump in jumps if jump
    )
    return min((x for x in loops if sum("I2F" in y for y in x) >= kernels.ROWS_AT_ONCE), key=len)


def measure() -> dict[str, float]:
    variant = kernels.contraction(single=True, densities=1, with_k=True)
    cubin, log = compiled(variant)
    code = instructions(cubin)
    (registers,) = map(int, re.findall(r"Used (\d+) registers", log))
    shared = variant.shared_bytes + sum(map(int, re.findall(r"(\d+) bytes smem", log)))
    return {
        "instructions_per_row": len(row_loop(code)) / kernels.ROWS_AT_ONCE,
        # RED is the form that a warp does not wait for, and ATOMS is on shared memory.
        "blocking_global_atomics": sum(bool(re.search(r"\bATOMG?\.", x)) for _, x in code),
        "registers": registers,
        "spilled_bytes": sum(map(int, re.findall(r"(\d+) bytes spill", log))),
        "blocks_per_sm": min(
            _REGISTERS // (-(-registers // 8) * 8 * variant.threads),
            _SHARED_BYTES // (shared + _RESERVED_BYTES),
            _THREADS // variant.threads,
        ),
    }


def all_programs() -> list[Program]:
    """One for each compilation."""
    every = (
        x for name in ROUTES for level in all_levels(name) for x in ROUTES[name].programs(*level)
    )
    return list({x.module: x for x in every}.values())


def name_of(program: Program) -> str:
    """A class is its bra's and its ket's order: (4|4) holds (dd|dd), and for forces (5|4) does."""
    name = program.file.removesuffix(".cu")
    if program.shells:
        return f"{name} {program.shells[0]}{' Cartesian' * program.shells[1]}"
    return f"{name} ({program.orders[0]}|{program.orders[1]})" if program.orders else name


def describe(program: Program, architectures: list[int]) -> dict[str, Any]:
    """Of a file with several kernels, the worst of each figure but the instructions' total."""
    for architecture in set(architectures) - {89}:
        compiled(program, architecture)
    cubin, log = compiled(program)

    def most(pattern: str) -> int:
        return max(map(int, re.findall(pattern, log)))

    return {
        "name": name_of(program),
        "precision": program.real,
        "registers": most(r"Used (\d+) registers"),
        "spilled_bytes": most(r"(\d+) bytes spill"),
        "stack_bytes": most(r"(\d+) bytes stack"),
        "instructions": len(instructions(cubin)),
        "warnings": log.count("warning"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--only", default="", help="a pattern that the kernels' names must match")
    parser.add_argument(
        "--architectures",
        type=lambda text: [*map(int, text.split(","))],
        default=[89],
        help="to compile for besides, as in 75,80,90,120",
    )
    arguments = parser.parse_args()
    programs = [x for x in all_programs() if re.search(arguments.only, name_of(x))]
    try:
        figures = measure()
        with ThreadPoolExecutor(usable_cores()) as threads:
            classes = list(threads.map(lambda x: describe(x, arguments.architectures), programs))
    except (ImportError, FileNotFoundError) as problem:
        sys.exit(f"Error: {problem}. 'make test' installs NVRTC, cuobjdump and nvdisasm.")
    if arguments.json:
        return print(json.dumps(figures | {"classes": classes}))
    print("\n".join(f"{name}: {value}" for name, value in figures.items()))
    for row in [classes[0].keys(), *(x.values() for x in classes)] if classes else ():
        print("{:28} {:10} {:>9} {:>13} {:>11} {:>12} {:>8}".format(*row))


if __name__ == "__main__":
    main()
