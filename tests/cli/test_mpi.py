"""Real mpiexec jobs."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from lsfock_gpu.runtime.ranks import share_out
from tests.support import damage
from tests.support.commands import COMMAND, ROOT, finish, read_until, run, start
from tests.support.molecules import exact_energy

pytestmark = pytest.mark.slow

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
JOB = "run", "water:4", "--json", "--device", "cpu"


def launch(ranks, *words, program=COMMAND, **environment):
    return start(*words, program=[MPIEXEC, "-n", str(ranks), *program], **environment)


def job(ranks, *words, **environment):
    return finish(launch(ranks, *words, **environment))


@pytest.fixture
def alone():
    return run(*JOB).json


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_share_the_slabs_and_agree(ranks, scratch):
    words = "run", "ala:1", "--json", "--device", "cpu", "--cache", 0, "--anchor", "off"
    finished, alone = job(ranks, *words), run(*words).json
    result = finished.json
    assert result["energy"] == pytest.approx(alone["energy"], abs=1e-9)
    assert result["store"] == alone["store"] and finished.err.count("cycle") == 1
    sizes = [rank["nonzero"] for rank in result["ranks"]]
    assert len(sizes) == ranks and max(sizes) < 2 * min(sizes) and not os.listdir(scratch)


def test_more_ranks_than_slabs():
    Path("h2.xyz").write_text("H 0 0 0\nH 0 0 0.74")
    result = job(3, "run", "h2.xyz", "--basis", "sto-3g", "--store", "s{rank}", "--json").json
    assert [rank["slabs"] for rank in result["ranks"]].count(0) == 2
    assert result["energy"] == pytest.approx(
        exact_energy("H 0 0 0; H 0 0 0.74", "sto-3g"), abs=1e-9
    )


@pytest.mark.parametrize("store", ["store", "store{rank}"])
def test_another_number_of_ranks_reuses_what_it_reaches(store, alone):
    for step, ranks in enumerate((2, 3, 1, 2)):
        before = {path: path.stat().st_mtime_ns for path in Path().glob("store*/*.slab")}
        finished = job(ranks, *JOB, "--store", store)
        assert finished.json["energy"] == pytest.approx(alone["energy"], abs=1e-9)
        assert finished.json["store"]["reused"] == bool(step) and "Warning" not in finished.err
        assert all(path.stat().st_mtime_ns == time for path, time in before.items())
    assert all(run("store", "verify", folder).status == 0 for folder in Path().glob("store*"))


def test_a_killed_rank_ends_the_job_and_the_next_one_goes_on(alone):
    stored = *JOB, "--store", "store{rank}", "--cache", 0
    process = launch(2, *stored, "--conv-tol", 1e-14, "--level-shift", 20, "--max-cycles", 9999)
    read_until(process, "cycle")
    family = psutil.Process(process.pid).children(recursive=True)
    next(child for child in family if child.environ().get("PMI_RANK") == "1").kill()
    finished = finish(process)
    assert finished.status != 0 and "energy" not in finished.out
    assert not psutil.wait_procs(
        [x for x in family if x.is_running() and x.status() != "zombie"], 30
    )[1]
    again = job(2, *stored, "--guess", "minao").json
    assert again["store"]["reused"] and again["energy"] == pytest.approx(alone["energy"], abs=1e-9)


def test_damage_and_budgets_as_in_one_process(alone):
    stored = *JOB, "--store", "store{rank}", "--cache", 0, "--disk", "400kB"
    assert 0 < job(2, *stored).json["store"]["recomputed_fraction"] < 1
    damage.flip(damage.slabs("store1")[0], 5000)
    finished = job(2, *stored)
    assert finished.json["energy"] == pytest.approx(alone["energy"], abs=1e-9)
    assert "rank 1: the store" in finished.err and run("store", "verify", "store1").status == 0


def test_range_separation_and_refining():
    finished = job(2, "run", "water:1", "--method", "cam-b3lyp", "--refine")
    energy = float(re.search(r"Energy +(\S+)", finished.out)[1])
    assert energy == pytest.approx(exact_energy("water:1", method="cam-b3lyp"), abs=3e-9)
    assert "Balance" in finished.out


def test_an_error_on_any_rank_is_one_message():
    assert job(3, "run", "missing.xyz").refused("no file")
    assert job(2, "run", "--threads", 0).refused("threads")
    run("run", "water:1", "--store", "store1")
    assert job(3, *JOB, "--store", "store{rank}").refused("rank 1", "another geometry")


def test_without_mpi4py_it_says_what_to_install(tmp_path):
    Path("mpi4py.py").write_text("raise ImportError")
    assert job(2, *JOB, PYTHONPATH=f"{tmp_path}:{ROOT}").refused("[mpi]", status=1)


def test_the_documented_example():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/mpi.md").read_text(), re.S)
    checks = """
import numpy
from pyscf import scf
assert abs(energy - mol.RKS(xc="b3lyp").kernel()) < 1e-8
assert abs(numpy.subtract((j, k), scf.hf.get_jk(mol, dm))).max() < 1e-8
(_, blocks), = mf._numint.integrator._quadratures.values() if not MPI.COMM_WORLD.rank else [(0, 0)]
assert not blocks or 0.3 < len(blocks.own.places) / mf.grids.size < 0.6
assert 0 < len(builder._stored.tiers.numbers) < len(builder._stored.factory.plan)
"""
    finished = finish(launch(2, "-c", example + checks, program=[sys.executable, "-m", "mpi4py"]))
    assert finished.status == 0, finished.err


def test_sharing_out_is_even_and_keeps_slabs_where_they_are():
    loads = np.random.default_rng(0).lognormal(size=(400, 2))
    owners = share_out(loads, [set(range(20)), set(), set(range(10, 40))])
    assert set(owners[:10]) == {0} and set(owners[20:40]) == {2} and 1 not in owners[:40]
    totals = np.array([loads[owners == rank].sum(0) for rank in range(3)])
    assert (totals.max(0) < 1.03 * totals.min(0)).all()


def test_ranks_share_the_grid_and_the_response():
    words = "run", "water:1", "--method", "wb97x-v", "--excited-states", 2, "--tda", "--json"
    shared, alone = job(2, *words).json, run(*words).json
    assert shared["energy"] == pytest.approx(alone["energy"], abs=1e-9)
    energies = [[x["energy"] for x in result["excited_states"]] for result in (shared, alone)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-6)


def test_ranks_share_the_hessian():
    words = "run", "water:2", "--method", "pbe0", "--grid", 1, "--frequencies", "--hessian"
    assert job(2, *words, "shared.json").status == run(*words, "alone.json").status == 0
    shared, alone = (json.loads(Path(f"{x}.json").read_text()) for x in ("shared", "alone"))
    assert np.abs(np.subtract(shared["hessian"], alone["hessian"])).max() < 1e-5


def test_ranks_share_the_gradient():
    words = "optimize", "water:2", "--method", "cam-b3lyp", "--grid", 1, "--max-steps", 2, "--json"
    shared, alone = job(2, *words).json, run(*words).json
    assert np.abs(np.subtract(shared["gradient"], alone["gradient"])).max() < 1e-6


def test_ranks_share_anchors_and_the_far_field():
    Path("chain.xyz").write_text("".join(f"H 0 0 {3 * n}\nH 0.74 0 {3 * n}\n" for n in range(60)))
    words = "run", "chain.xyz", "--basis", "sto-3g", "--gradient", "--json"
    shared = job(2, *words, "--anchor", "on", "--store", "near").json
    plain = run(*words, "--far-field", "off").json
    assert shared["anchors"] and run("store", "info", "near", "--json").json["version"] == 2
    assert shared["energy"] == pytest.approx(plain["energy"], abs=5e-8)
    assert np.abs(np.subtract(shared["gradient"], plain["gradient"])).max() < 1e-5


EVERY_RANK = """
import numpy as np
from mpi4py import MPI
from lsfock_gpu import FockBuilder, apply
from lsfock_gpu.runtime import ranks
from tests.support.molecules import densities, exact_jk, make

def results(wrap):
    mf = wrap(make().RKS(xc="pbe")).run(conv_tol=1e-11)
    mf.mol.set_geom_("O 0 0 0; H 0 0.95 0.70; H 0 -0.95 0.70")
    energy = (mf if hasattr(mf, "undo_lsfock") else mf.reset()).kernel()
    found = [energy, mf.Gradients().kernel()[0, 2]]
    mf = wrap(make().RHF()).PCM().run(conv_tol=1e-11)
    found += [mf.with_solvent.e, mf.Gradients().kernel()[0, 2]]
    found.append(wrap(make().RHF()).smearing(sigma=0.1).run().e_free)
    found.append(wrap(make(symmetry=True).RHF()).run().TDA().run().e[0])
    found.append(wrap(make().RKS(xc="b3lyp")).newton().run().e_tot)
    return np.array([*found, wrap(make().RHF()).run().MP2().run().e_tot])

assert abs(results(lambda mf: apply(mf, comm=MPI.COMM_WORLD)) - results(lambda mf: mf)).max() < 1e-5

class Limited:  # refuses long messages, as Open MPI does past 2 GiB
    def __getattr__(self, name):
        def call(*arguments):
            assert len(MPI.pickle.dumps(arguments[:1] if name == "bcast" else 0)) < 1000
            assert all(x.size <= 1000 for x in arguments if isinstance(x, np.ndarray))
            return getattr(MPI.COMM_WORLD, name)(*arguments)
        return call

ranks._CHUNK, dm = 1000, densities(make(), 9)
with FockBuilder(make(), comm=Limited()) as builder:
    assert abs(builder.jk(dm) - exact_jk(make(), dm)).max() < 1e-8
"""


def test_every_rank_gets_every_result_in_short_messages():
    finished = finish(launch(2, "-c", EVERY_RANK, program=[sys.executable, "-m", "mpi4py"]))
    assert finished.status == 0, finished.err


@pytest.mark.skipif(not shutil.which("mpiexec.openmpi"), reason="Open MPI is not installed")
def test_two_ranks_under_open_mpi(alone):
    launcher = ["mpiexec.openmpi", "--allow-run-as-root", "--oversubscribe", "-n", "2"]
    library = {"MPI4PY_LIBMPI": "libmpi.so.40", "MPI4PY_MPIABI": "openmpi"}
    result = finish(start(*JOB, program=[*launcher, *COMMAND], **library)).json
    assert len(result["ranks"]) == 2 and result["energy"] == pytest.approx(
        alone["energy"], abs=1e-9
    )
    script = [*launcher, sys.executable, "-m", "mpi4py"]
    finished = finish(start("-c", EVERY_RANK, program=script, **library))
    assert finished.status == 0, finished.err


@pytest.mark.parametrize("more", [{}, {"PMIX_RANK": "0", "SLURM_PTY_PORT": "4000"}])
def test_a_slurm_task_is_no_rank(monkeypatch, more):
    for name, value in ({"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"} | more).items():
        monkeypatch.setenv(name, value)
    finished = run("run", "water:1", "--json")
    assert finished.json["converged"] and "runs alone" in finished.err
    monkeypatch.delenv("SLURM_PTY_PORT", raising=False)
    for name in ("SLURM_PROCID", *more.keys() & {"PMIX_RANK"}):
        monkeypatch.setenv(name, "1")
    assert run("store", "verify", "missing").refused("no store")
