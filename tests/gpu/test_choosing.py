"""Where a stage runs: compiling in the background, the self-test, the timing, and failures."""

import json
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from lsfock_gpu import FockBuilder, LsfockError, apply
from lsfock_gpu.fock import choice
from lsfock_gpu.integrals.direct_jk import Weighing, direct_exchange
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.offload.accelerator import Accelerator
from lsfock_gpu.offload.experience import Experience
from lsfock_gpu.offload.routes import ROUTES, all_levels
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.team import Member, Team
from tests.support.commands import ROOT, finish, start
from tests.support.molecules import densities, exact_energy, exact_jk, make

pytestmark = pytest.mark.slow

MOL = make()
DM = densities(MOL)


@pytest.fixture
def new(emulator, monkeypatch, tmp_path):
    """A card of whose stages nothing is known, and for which no job is too small."""
    monkeypatch.setattr("lsfock_gpu.offload.dispatch.LEAST_WORK", 0)
    choice.find_gpu(0).card.record = tmp_path / "record"
    return emulator


def exchange(device="auto"):
    """Checks K, and returns where it was made."""
    choice.offload_stages(team := Team(threads=1), Options(device=device), Reporter())
    source = Source.arrange(MOL, 1e-13, 1e-13, team.pool)
    (half,) = direct_exchange(
        Member(0, 1, team.pool), source, DM[None], np.ones(1), Weighing(1e-11)
    )
    assert np.abs(half + half.T - exact_jk(MOL, DM)[1]).max() < 1e-8
    return team.pool.offload.places["exchange"]


def compiled():
    accelerator = Accelerator.of(choice.find_gpu(0).card)
    accelerator.ensure_passed(ROUTES["exchange"], (1,), Reporter())
    return accelerator


@pytest.mark.parametrize("faster", ["cpu", "gpu"])
def test_the_cpu_works_until_kernels_are_compiled_and_then_the_faster_does(
    new, monkeypatch, faster
):
    may_compile = threading.Event()
    new.edit_source = lambda source: may_compile.wait() and source
    try:
        new.launched.clear()
        assert exchange() == "cpu" and not new.launched
    finally:
        may_compile.set()
    accelerator, clock = compiled(), iter([0, 1, 3] if faster == "gpu" else [0, 2, 3])
    time = SimpleNamespace(perf_counter=clock.__next__)
    monkeypatch.setattr("lsfock_gpu.offload.accelerator.time", time)
    exchange()
    accelerator.card.accelerator = None  # as in another process
    new.launched.clear()
    assert exchange() == faster and bool(new.launched) == (faster == "gpu")


@pytest.mark.parametrize("faster", ["cpu", "gpu"])
def test_the_contraction_is_timed_once_too(new, monkeypatch, faster):
    def device():
        with FockBuilder(MOL) as builder:
            assert np.abs(builder.jk(DM) - exact_jk(MOL, DM)).max() < 1e-8
            return builder._stored.device.name

    monkeypatch.setattr(choice, "Dispatcher", lambda *given: given[2].offload)
    assert device() == "cpu"  # the job is too small
    monkeypatch.setattr(choice, "LEAST_WORK", 0)
    clock = iter([0, 1, 0, 5, 0, 2, 0, 3 if faster == "gpu" else 9])
    time = SimpleNamespace(perf_counter=clock.__next__)
    monkeypatch.setattr("lsfock_gpu.offload.contraction.time", time)
    assert device() == device() == faster and next(clock, None) is None


def test_what_is_known_of_other_sizes(tmp_path):
    (path := tmp_path / "known.json").write_text('{"damaged": ')
    Experience(path).learn("J", 8, 1e9, "cpu")
    Experience(path).learn("J", 8, 1e12, "gpu")
    found = [Experience(path).faster("J", 8, 10.0**n) for n in (8, 9, 10, 11, 12, 15)]
    assert found == ["cpu", "cpu", None, None, "gpu", "gpu"]
    assert Experience(path).faster("J", 64, 1e15) is None
    path.write_text(json.dumps([1]))
    assert Experience(path).faster("J", 8, 1e15) is None


BREAKAGES = {
    "exchange": ("(k == l ? 0.5f : 1.0f)", "1.0f"),
    "exchange forces": ("RAISED[3 * h + axis]", "RAISED[3 * h]"),
    "Coulomb": ("h0_0 += charge[0]", "h0_0 -= charge[0]"),  # in the unrolled classes alone
    "Coulomb forces": ("ORDERS[e] % 2 ? -charge : charge", "charge"),  # in the tabled ones alone
    "making the store": ("(ket.batch == visit.batch) + (c == d)", "(c == d)"),
    "grid densities": (
        "        __syncthreads();\n        for (int column",
        "        for (int column",
    ),
    "weights' forces": ("-felt[axis]", "felt[axis]"),
}


@pytest.mark.parametrize("name", BREAKAGES)
def test_a_broken_kernel_fails_its_stages_self_test(new, name):
    new.edit_source = lambda source: source.replace(*BREAKAGES[name])
    with pytest.raises(LsfockError, match="fails its self-test"):
        Accelerator.of(choice.find_gpu(0).card).check(
            ROUTES[name], all_levels(name, 1)[0], Reporter()
        )


def test_a_stage_that_is_wrong_in_a_real_job_is_left_to_the_cpu(new, caplog, flags):
    new.edit_source = lambda source: source.replace(*BREAKAGES["exchange"])
    with pytest.raises(LsfockError, match=r"self-test.*--device cpu"):
        exchange("gpu")
    Accelerator.of(choice.find_gpu(0).card).experience.set(1, "passed", "exchange", 1)
    assert exchange() == "cpu" and "differs from the CPU" in caplog.text


def test_a_card_that_dies_or_is_full(new, caplog):
    caplog.set_level("INFO")
    compiled().experience.learn("exchange", 1, 1.0, "gpu")
    assert exchange() == "gpu"
    new.memory = 10_000
    assert exchange("gpu") == "cpu" and "too little memory" in caplog.text
    new.broken = True
    assert exchange() == "cpu" and "Going on with the CPU" in caplog.text
    with pytest.raises(LsfockError, match="the GPU failed"):
        exchange("gpu")


def test_h_shells_stay_on_the_cpu(new):
    mol = make("He", [[0, [0.8, 1.0]], [0, [3.0, 1.0]], [5, [1.0, 1.0]]])
    mf = apply(mol.RHF(), device="gpu").run()
    assert mf.e_tot == pytest.approx(mol.RHF().kernel(), abs=1e-8)
    assert mf._lsfock.registry.team.pool.offload.places["making the store"] == "cpu"


WITH_CUPY_ALONE = """
import sys
from tests.gpu.emulator import emulated
from lsfock_gpu.cli.main import main
with emulated():
    del sys.modules["nvidia"].nvcomp
    sys.modules["kvikio"] = sys.modules["nvidia.nvcomp"] = None
    sys.argv[0] = "lsfock-gpu"
    sys.exit(main())
"""


def test_a_command_with_cupy_alone_says_what_ran_where(emulator):
    words = "run", "water:1", "--gradient", "--device", "gpu", "--cache", 0, "--gpu-cache", 0
    finished = finish(start("-c", WITH_CUPY_ALONE, *words, program=[sys.executable]))
    rows = {line[:16].strip(): line[16:] for line in finished.out.splitlines()}
    assert float(rows["Energy"].split()[0]) == pytest.approx(exact_energy("water:1"), abs=1e-8)
    assert rows["On the GPU"].startswith("making the store, contracting the store, ")
    assert "eigenvectors" in rows["On the CPU"] and "nvCOMP is not installed" in finished.err


def test_the_share_that_a_gpu_can_take():
    words = "water:1", "--method", "pbe0", "--gradient", "--json"
    found = finish(start(ROOT / "benchmarks/gpu_share.py", *words, program=[sys.executable])).json
    taken = {name for name, x in found["stages"].items() if x["on_device"]}
    assert 0 < found["share"] < 1 and "small dense algebra" in found["stages"].keys() - taken
    assert {"making the store", "contracting the store", "grid forces"} < taken


def test_ranks_never_mix_the_two_devices_parts_of_a_stage(new):
    compiled().experience.learn("exchange", 1, 1.0, "gpu")
    source, half = Source.arrange(MOL, 1e-13, 1e-13, Team(threads=1).pool), 0
    for rank, device in enumerate(("auto", "cpu")):
        choice.offload_stages(team := Team(threads=1), Options(device=device), Reporter())
        new.launched.clear()
        given = source, DM[None], np.ones(1), Weighing(1e-11)
        half += direct_exchange(Member(rank, 2, team.pool), *given)[0]
        assert not new.launched
    assert np.abs(half + half.T - exact_jk(MOL, DM)[1]).max() < 1e-8
