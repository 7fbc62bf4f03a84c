"""What a real card, its driver and its libraries may do to us."""

import re
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

from lsfock_gpu import FockBuilder, LsfockError
from lsfock_gpu.fock import choice
from tests.gpu.emulator import standins
from tests.gpu.test_emulated import MOL, error_of
from tests.gpu.test_pipeline import DISK
from tests.support import damage
from tests.support.commands import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("only_contraction")]


def fail(*_, **__):
    raise RuntimeError("CUDA error at: file_handle.cpp: CUDA_ERROR_UNKNOWN")


def stamps():
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in damage.slabs("store")}


@pytest.mark.parametrize("device", ["auto", "gpu"])
def test_a_failed_read_is_not_damage(emulator, monkeypatch, caplog, device, flags):
    with FockBuilder(MOL, device=device, store="store", **DISK) as builder:
        before = stamps()
        monkeypatch.setattr("kvikio.CuFile.pread", fail)
        if device == "gpu":
            with pytest.raises(LsfockError, match=r"CUDA_ERROR_UNKNOWN.*--device cpu"):
                error_of(builder)
        else:
            assert error_of(builder) < 1e-8 and "Going on with the CPU" in caplog.text
        assert stamps() == before and "damaged" not in caplog.text


def test_a_card_that_dies_with_slabs_in_every_tier(emulator, caplog):
    with FockBuilder(MOL, gpu_cache="60kB", cache="60kB") as builder:
        assert error_of(builder) < 1e-8 and builder._stored.tiers.in_video
        emulator.broken = True
        assert error_of(builder) < 1e-8 and error_of(builder) < 1e-8
        assert builder._stored.device.name == "cpu" and not builder._stored.tiers.missing()
    assert caplog.text.count("the GPU failed") == 1


def test_the_self_test_reads_above_kvikios_thresholds(untested, monkeypatch):
    import kvikio

    reads, pread = [], kvikio.CuFile.pread

    def watched(file, buffer, size, offset, task_size):
        reads.append((size, kvikio.defaults.get("gds_threshold"), task_size))
        return pread(file, buffer, size, offset, task_size)

    monkeypatch.setattr(kvikio.CuFile, "pread", watched)
    assert choice.find_gpu(0).self_test == "passed"
    assert any(size > 2 * max(limits) for size, *limits in reads)
    assert max(len(standins.zstandard.decompress(x)) for x in untested.frames_decoded) == 1 << 16

    untested.launched.clear()
    choice.find_gpu.cache_clear()
    assert choice.find_gpu(0).self_test == "passed" and not untested.launched
    choice.find_gpu.cache_clear()
    untested.name, untested.broken = b"another card", True
    assert choice.find_gpu(0).self_test == "failed"


BREAKAGES = {
    "a domain swap": (
        "exchange_domain(near_b, staged_b, b)",
        "exchange_domain(near_b, staged_b, a)",
    ),
    "a second run of rows": ("bit += __shfl_sync(EVERY_LANE, through, WIDTH - 1);", ""),
    "a wide row": ("float(1 << HIGH_SHIFT)", "float(1 << (HIGH_SHIFT - 1))"),
    "a missing barrier": ("__syncthreads();  // the domains are staged", ""),
}


@pytest.mark.parametrize("name", BREAKAGES)
def test_a_broken_kernel_fails_the_self_test(untested, name):
    untested.edit_source = lambda source: source.replace(*BREAKAGES[name])
    found = choice.find_gpu(0)
    assert found.self_test == "failed" and "differ from the CPU's" in found.reason


@pytest.mark.parametrize("fault", ["missing", "raising", "a wrong frame"])
def test_the_gpu_is_kept_if_nvcomp_fails_the_self_test(untested, monkeypatch, caplog, fault):
    if fault == "missing":
        monkeypatch.delattr("nvidia.nvcomp")
        monkeypatch.setitem(sys.modules, "nvidia.nvcomp", None)
    elif fault == "raising":
        monkeypatch.setattr(standins.Codec, "decode", fail)
    else:
        untested.edit_frame = lambda x: x[:-1] + b"\xff" if len(x) == 1 << 16 else x
    monkeypatch.setattr(
        import_module("lsfock_gpu.gpu.self_test"), "compare_with_cpu", lambda card: None
    )
    with FockBuilder(MOL, device="gpu", **DISK) as builder:
        assert "nvCOMP" in caplog.text and error_of(builder) < 1e-8
    assert caplog.text.count("inflated on the CPU") == 1
    assert Path("lsfock-gpu").exists() == (fault == "missing")  # only that will be the same again


@pytest.mark.parametrize("wrong", [lambda x: b"", lambda x: x[::-1]])
def test_nvcomp_that_goes_wrong_later(emulator, caplog, wrong):
    with FockBuilder(MOL, device="gpu", **DISK) as builder:
        assert error_of(builder) < 1e-8
        emulator.edit_frame = wrong
        assert error_of(builder) < 1e-8
    assert "wrong bytes" in caplog.text and "damaged" not in caplog.text


@pytest.mark.parametrize(
    ("name", "module", "available", "mode"),
    [
        (b"NVIDIA L40S", False, True, "ON"),
        (b"NVIDIA GeForce RTX 4090", True, True, "ON"),
        (b"NVIDIA L40S", True, False, "ON"),
        (b"NVIDIA L40S", True, True, "AUTO"),
    ],
)
def test_cufile_is_only_for_gpudirect(emulator, monkeypatch, name, module, available, mode):
    import kvikio.cufile_driver

    driver, emulator.name = import_module("lsfock_gpu.gpu.reading"), name
    monkeypatch.delenv("KVIKIO_COMPAT_MODE")
    monkeypatch.setattr(driver, "_NVIDIA_FS", Path("." if module else "absent"))
    monkeypatch.setattr(kvikio.cufile_driver, "get", {"is_gds_available": available}.get)
    assert driver.reading_settings()["compat_mode"] == kvikio.CompatMode[mode]


@pytest.mark.parametrize("ours", [True, False])
def test_kvikios_settings_are_made_once_and_never_for_a_script_that_uses_it(
    emulator, monkeypatch, ours
):
    driver, changes = import_module("lsfock_gpu.gpu.reading"), []
    monkeypatch.setattr(driver, "_KVIKIO_IS_OURS", ours)
    monkeypatch.setattr("kvikio.defaults.set", changes.append)
    monkeypatch.setenv("KVIKIO_NTHREADS", "3")
    with FockBuilder(MOL, device="gpu", **DISK) as builder:
        assert error_of(builder) < 1e-8 and error_of(builder) < 1e-8
    assert changes == [{"auto_direct_io_read": True}] * ours


@pytest.mark.parametrize("tiers", [DISK, {"gpu_cache": 0}])
def test_one_wrongly_decoded_row_header_is_noticed(emulator, caplog, tiers):
    """Its offsets are all still in range."""
    with FockBuilder(MOL, device="gpu", **tiers) as builder:
        emulator.edit_frame = lambda x: x[:-2] + bytes([x[-2] ^ 1]) + x[-1:]
        assert error_of(builder) < 1e-8
    assert "wrong bytes" in caplog.text and "damaged" not in caplog.text


@pytest.mark.parametrize("device", ["auto", "gpu"])
def test_a_card_that_nvrtc_does_not_know(emulator, caplog, device):
    class CompileException(Exception):  # as CuPy's, which is no RuntimeError
        pass

    def refuse(_):
        raise CompileException("nvrtc: error: invalid value for --gpu-architecture (-arch)")

    choice.find_gpu(0), choice.find_gpu.cache_clear()  # its pass is remembered
    emulator.edit_source = refuse
    with FockBuilder(MOL, device=device) as builder:
        if device == "gpu":
            with pytest.raises(LsfockError, match=r"cannot be compiled.*gpu-architecture"):
                error_of(builder)
        else:
            assert error_of(builder) < 1e-8 and "Going on with the CPU" in caplog.text


def test_both_extras_and_ci_have_one_version_of_cupy():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    tested = (ROOT / "tests/gpu/requirements.txt").read_text().split()
    pins = [
        re.sub(r".*==", "", x)
        for x in [*extras["cuda12"], *extras["cuda13"], *tested]
        if "cupy" in x
    ]
    assert len(pins) == 3 and len(set(pins)) == 1 and pins[0].endswith(".*")
