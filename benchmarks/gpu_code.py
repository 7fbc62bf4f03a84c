"""Read the machine code of the single-precision J and K kernel for sm_89. Needs no card."""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from lsfock_gpu.gpu import kernels

# What an sm_89 multiprocessor has, and what it keeps back for each block.
_REGISTERS, _SHARED_BYTES, _THREADS, _RESERVED_BYTES = 1 << 16, 100 << 10, 1536, 1 << 10


def compiled(variant: kernels.Variant) -> tuple[bytes, str]:
    """The cubin and the assembler's report. CuPy adds the first two options itself."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(variant.source(), variant.file, [], [])
    options = ["-ftz=true", "-arch=sm_89", "--ptxas-options=-v", "--no-cache"]
    nvrtc.compileProgram(program, [*kernels.OPTIONS, *options])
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    as_json = parser.parse_args().json
    try:
        figures = measure()
    except (ImportError, FileNotFoundError) as problem:
        sys.exit(f"Error: {problem}. 'make test' installs NVRTC, cuobjdump and nvdisasm.")
    print(json.dumps(figures) if as_json else "\n".join(f"{k}: {v}" for k, v in figures.items()))
