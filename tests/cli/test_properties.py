"""What `run` gives besides the energy."""

from pathlib import Path

import numpy as np
import pytest
from pyscf import tdscf

from tests.support.commands import run
from tests.support.molecules import make

pytestmark = pytest.mark.slow


def reference(method="hf", **settings):
    mol = make("water:1", **settings)
    return (mol.HF() if method == "hf" else mol.KS(xc=method)).set(conv_tol=1e-11)


def test_the_dipole_and_the_xc_time():
    result = run("run", "water:1", "--method", "pbe", "--json").json
    assert result["dipole"] == pytest.approx(reference("pbe").run().dip_moment(verbose=0), abs=1e-4)
    assert 0 < result["seconds"]["xc"] < result["seconds"]["total"]
    text = run("run", "water:1", "--method", "pbe")
    assert "Dipole" in text.out and "XC" in text.out and "XC" in text.err


@pytest.mark.parametrize("method", ["hf", "b3lyp", "pbe"])
@pytest.mark.parametrize("options", ["", "--tda", "--tda --charge 1"])
def test_excited_states(method, options):
    words = "--method", method, "--excited-states", 3, *options.split()
    states = run("run", "water:1", *words, "--json").json["excited_states"]
    mf = reference(method, **{"charge": 1, "spin": 1} if "charge" in options else {}).run()
    solver = (tdscf.TDA if options else tdscf.TDDFT)(mf).run(nstates=3)
    assert [x["energy"] for x in states] == pytest.approx(solver.e, abs=1e-5)
    strengths = [x["oscillator_strength"] for x in states]
    assert strengths == pytest.approx(solver.oscillator_strength(), abs=1e-4)


def test_the_table_of_states():
    lines = run("run", "water:1", "--excited-states", 1).out.splitlines()
    _, electron_volts, nanometres, *_ = next(x for x in lines if x.split()[:1] == ["1"]).split()
    assert float(electron_volts) * float(nanometres) == pytest.approx(1239.84, abs=0.6)


def test_states_that_do_not_converge_are_marked():
    job = "run", "water:2", "--basis", "cc-pvdz"
    run(*job, "--output", "w.chk")
    finished = run(*job, "--guess", "w.chk", "--max-cycles", 2, "--excited-states", 3)
    assert finished.status == 3 and "NOT CONVERGED" in finished.out
    assert "excited states converged" in finished.err


@pytest.mark.parametrize(("name", "constant"), [("Water", 78.355), ("DMSO", 46.826), ("4.5", 4.5)])
def test_a_solvent(name, constant):
    mf = reference().PCM()
    mf.with_solvent.eps = constant
    result = run("run", "water:1", "--solvent", name, "--json").json
    assert result["energy"] == pytest.approx(mf.kernel(), abs=1e-8)


def test_excited_states_in_a_solvent_with_relativity():
    words = "--solvent", "toluene", "--x2c", "--method", "pbe0", "--excited-states", 1, "--tda"
    result, mf = run("run", "water:1", *words, "--json").json, reference("pbe0").sfx2c1e().PCM()
    mf.with_solvent.solvent = "toluene"
    assert result["energy"] == pytest.approx(mf.kernel(), abs=1e-8)
    assert result["excited_states"][0]["energy"] == pytest.approx(mf.TDA().run().e[0], abs=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("water:1 --tda", "--excited-states"),
        ("water:1 --excited-states 0", "--excited-states"),
        ("water:1 --excited-states 41", "only 40"),
        ("water:1 --excited-states 1 --method rohf --charge 1", "unrestricted"),
        ("water:1 --solvent tolune", "Did you mean toluene"),
        ("water:1 --solvent 0.5", "1 or more"),
        ("water:1 --solvent nan", "unknown solvent"),
        ("hi.xyz --basis def2-svp --x2c", "core potential"),
    ],
)
def test_bad_options(options, words):
    Path("hi.xyz").write_text("H 0 0 0\nI 0 0 1.6")
    assert run("run", *options.split()).refused(words)


def test_the_estimate_and_the_memory_check_count_the_grid():
    plain, coarse, fine = (
        run("estimate", "water:4", *words.split(), "--json").json
        for words in ("", "--method pbe", "--method pbe --grid 9")
    )
    assert np.diff([x["memory_bytes"] for x in (plain, coarse, fine)]).min() > 1e7
    assert plain["seconds"]["xc"] == 0 < coarse["seconds"]["xc"]
    job = "run", "water:300", "--method", "pbe", "--grid", "999,5810"
    assert run(*job).refused("the grid", "memory", status=1)


def test_the_estimate_counts_the_gradient_and_the_excited_states():
    plain, more = (
        run("estimate", "water:4", *words.split(), "--json").json
        for words in ("", "--gradient --excited-states 5")
    )
    assert plain["seconds"]["gradient"] == plain["seconds"]["excited_states"] == 0
    parts = [more["seconds"][name] for name in ("store", "gradient", "excited_states")]
    assert min(parts) > 0 and more["seconds"]["total"] > sum(parts)
    assert more["memory_bytes"] > plain["memory_bytes"]
