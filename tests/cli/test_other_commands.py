from pathlib import Path

import pytest

from lsfock_gpu.jobs.estimate import estimate
from lsfock_gpu.jobs.job import Job
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.reporting import Reporter
from tests.integrals.test_bounds_and_counts import brute
from tests.support.commands import python, run
from tests.support.molecules import make

pytestmark = pytest.mark.slow

PNG = b"\x89PNG"


@pytest.mark.parametrize(
    "job",
    ["water:1", "ala:1", "water:4 --basis cc-pvdz", "li-chain:20 --basis sto-3g --threshold 1e-8"],
)
def test_the_estimate_is_within_a_fifth(job):
    guess = run("estimate", *job.split(), "--json").json
    real = run("run", *job.split(), "--max-cycles", 1, "--store", "store", "--json").json
    assert guess["basis_functions"] == real["basis_functions"]
    assert guess["store_bytes"] == pytest.approx(real["store"]["bytes"], rel=0.2)
    assert guess["nonzero"] == pytest.approx(real["store"]["nonzero"], rel=0.2)


def test_the_estimate_in_words_respects_the_budgets():
    text = run("estimate", "ala:1", "--cache", 0, "--disk", 0).out
    assert all(words in text for words in ("100% recomputed", "Memory", "Time"))


def test_the_estimate_of_a_job_that_would_not_fit(monkeypatch):
    mol, log = make("water:12", "cc-pvdz"), Reporter()
    usual = estimate(Job(), mol, Options(1e-9), log)
    assert usual.fits and usual.seconds.total > usual.seconds.store + usual.seconds.dense > 0
    monkeypatch.setattr("lsfock_gpu.runtime.machine.free_memory", lambda: 1_000_000)
    found = estimate(Job(), mol, Options(1e-9), log)
    assert not found.fits and found.memory_bytes > 1e8 and not found.cached
    assert found.store_bytes == pytest.approx(usual.store_bytes, rel=0.05)


def test_the_estimate_itemises_a_large_molecule():
    found = run("estimate", "water:84", "--basis", "sto-3g", "--json").json
    seconds = found["seconds"]
    assert found["fits"] and found["threshold"] == 1e-6
    assert seconds["total"] > sum(seconds[x] for x in ("store", "anchors", "dense"))
    assert min(seconds[x] for x in ("store", "fock_build", "anchors", "dense")) > 0


def test_store_info_and_verify():
    made = run("run", "water:1", "--method", "hse06", "--store", "store", "--json").json["store"]
    facts = run("store", "info", "store", "--json").json
    assert (facts["formula"], facts["threshold"], facts["damage"]) == ("H2O", 1e-10, [])
    assert facts["nonzero"] + facts["range_separated"][0]["nonzero"] == made["nonzero"]
    assert "every checksum holds" in run("store", "verify", "store").out
    next(Path("store").glob("*/*.slab")).unlink()
    assert run("store", "verify", "store").status == 1
    assert run("store", "info", "scratch").refused("holds no store")


def test_count():
    result = run("count", "water:2", "--cutoffs", "1e-2,3e-5", "--json").json
    expected = brute(make("water:2"), [1e-2, 3e-5])
    assert result["basis_functions"] == 26
    assert [row["cutoff"] for row in result["counts"]] == [1e-2, 3e-5]
    assert [row["by_centres"] for row in result["counts"]] == expected.tolist()
    assert [row["integrals"] for row in result["counts"]] == expected.sum(1).tolist()
    assert sum(row["integrals"] for row in result["decades"]) == expected[1].sum()


def test_count_plots_several_molecules():
    finished = run("count", "water:1", "water:2", "water:4", "--plot", "counts.png")
    assert finished.out.count("By decade") == 3 and Path("counts.png").read_bytes()[:4] == PNG
    assert run("count", "water:1", "--cutoffs", "0").refused("--cutoffs")
    assert run("count", "water:1", "--plot", "counts.doc").refused(".png")


def test_bench(scratch):
    job = "bench", "water:3", "--repeats", 2, "--device", "cpu"
    result = run(*job, "--json", "--plot", "bench.png").json
    for name in ("disk", "memory", "recompute", "libcint"):
        stage = result["stages"][name]
        assert result["rates"][name] == result["store"]["nonzero"] / stage["seconds"]
        assert stage["fastest"] <= stage["seconds"] <= stage["slowest"]
    assert Path("bench.png").read_bytes()[:4] == PNG and not list(scratch.iterdir())
    assert "bottleneck" in run(*job).out


def test_the_verdict():
    from lsfock_gpu.cli.commands.bench import _verdict

    times = {"read": 2, "checks": 0.1, "memory": 0.9, "disk": 2, "recompute": 7, "libcint": 90}
    verdict = _verdict(times, making=15, size=6 * 10**9)
    # 15 + 2n < 7n from n = 4; and 15 + 10 t = 10 * 7 at t = 5.5 s a build.
    assert (verdict["bottleneck"], verdict["break_even_builds"]) == ("disk", 4)
    assert verdict["break_even_disk_rate"] == 6e9 / 5.5
    assert _verdict(times | {"disk": 8}, 15, 1)["break_even_builds"] is None


def test_doctor():
    facts = run("doctor", "--json").json
    assert facts["cpu"]["self_test"] == "passed" and facts["scratch"]["writable"]
    assert facts["gpu"]["reason"]
    assert facts["gpu"]["usable"] != any("No GPU" in remedy for remedy in facts["remedies"])
    assert "GPUDirect" in run("doctor").out


def test_deferred_modules_load_when_they_are_used():
    code = """
import sys
from lsfock_gpu.cli.deferring import defer_imports
defer_imports()
import lsfock_gpu.cli.commands.run, numpy, scipy.optimize
print("scipy.optimize._minimize" in sys.modules)
numpy.testing.assert_equal(1, 1)
from scipy.spatial.transform import Rotation
print(round(scipy.optimize.bisect(lambda x: x - 0.3, 0, 1), 6), Rotation.identity().magnitude())
"""
    assert python(code).out.split() == ["False", "0.3", "0.0"]
