"""Every kernel variant compiles for every supported card, with NVRTC and no device."""

import re
import sys

import pytest

from lsfock_gpu.gpu import kernels
from tests.support.commands import ROOT, finish, start

pytestmark = pytest.mark.slow

# KiB of shared memory that one block may ask for.
SHARED = {75: 64, 80: 163, 89: 99, 90: 227, 120: 99}


@pytest.mark.parametrize("architecture", SHARED)
@pytest.mark.parametrize("variant", kernels.all_variants(), ids=lambda x: "-".join(map(str, x[1:])))
def test_it_compiles_without_spills_and_fits(variant, architecture):
    pytest.importorskip("cupy")
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(variant.source(), variant.file, [], [])
    # CuPy adds the first two itself.
    options = ["-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v", "--no-cache"]
    try:
        nvrtc.compileProgram(program, [*kernels.OPTIONS, *options])
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    log = nvrtc.getProgramLog(program)
    assert variant.function.encode() in nvrtc.getCUBIN(program)
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"} and "warning" not in log
    static = sum(map(int, re.findall(r"(\d+) bytes smem", log)))
    assert static + variant.shared_bytes <= SHARED[architecture] << 10
    assert int(re.search(r"Used (\d+) registers", log)[1]) * variant.threads <= 1 << 16


def test_no_other_variant_can_be_asked_for():
    flags = False, True
    asked = {kernels.contraction(x, n, k) for x in flags for n in range(1, 65) for k in flags}
    assert asked | {kernels.CHECKSUM, kernels.CHECK_INDEX, kernels.CHECK_INFLATED} == set(
        kernels.all_variants()
    )


def test_the_row_loop_is_lean():
    pytest.importorskip("cupy")
    script = ROOT / "benchmarks/gpu_code.py"
    found = finish(start(script, "--json", "--only", "^$", program=[sys.executable])).json
    assert 30 < found["instructions_per_row"] <= 110 and found["blocks_per_sm"] >= 3
    assert found["blocking_global_atomics"] == found["spilled_bytes"] == 0


@pytest.mark.parametrize(
    ("pattern", "architectures"),
    [(r"^[^(]*$|\(1\|2\)", "75,120"), (r"\((0\|0|2\|2|4\|4)\)|forces \((5|7)\|4\)", "89")],
)
def test_a_sample_of_the_stages_kernels_compiles_with_few_spills(pattern, architectures):
    pytest.importorskip("cupy")
    words = "--json", "--only", pattern, "--architectures", architectures
    found = finish(start(ROOT / "benchmarks/gpu_code.py", *words, program=[sys.executable])).json
    assert len(found["classes"]) > 8
    for kernel in found["classes"]:
        is_low = kernel["precision"] == "float" and "7" not in kernel["name"]
        assert kernel["spilled_bytes"] <= (0 if is_low else 512) and not kernel["warnings"], kernel
