import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pyscf import scf
from pyscf.geomopt.geometric_solver import kernel

from tests.support.commands import finish, read_until, run, start
from tests.support.molecules import make

WATER = "O 0 0 0; H 0 0.85 0.6; H 0 -0.7 0.5"


def saved(atoms, title="", name="in.xyz"):
    rows = atoms.split("; ")
    Path(name).write_text("\n".join([str(len(rows)), title, *rows, ""]))
    return name


def frames(name):
    lines = Path(name).read_text().splitlines()
    size = int(lines[0]) + 2
    assert len(lines) % size == 0
    return [lines[n : n + size] for n in range(0, len(lines), size)]


def test_run_gives_the_gradient():
    result = run("run", saved(WATER), "--gradient", "--method", "b3lyp", "--json").json
    expected = make(WATER).RKS(xc="b3lyp").run(conv_tol=1e-11).Gradients()
    expected = expected.set(grid_response=True).kernel()
    assert np.abs(result["gradient"] - expected).max() < 5e-6 and result["seconds"]["gradient"] > 0
    assert "Gradient (Eh/bohr)" in run("run", "in.xyz", "--gradient").out


@pytest.mark.parametrize(
    ("atoms", "method", "settings"),
    [
        (WATER, "b3lyp", {}),
        ("N 0 0 0.2; H 1 0 0; H -0.5 0.9 0; H -0.5 -0.8 0.1", "hf", {"charge": 1, "spin": 1}),
        ("C 0 0 0; O 0 0 1.3; H 0 0.9 -0.6; H 0.1 -0.9 -0.5", "hf", {}),
        ("Li 0 0 0; H 0 0 1.9", "hf", {}),
        ("H 0 0 -1.1; C 0 0 0; N 0 0 1.2", "hf", {}),
    ],
)
def test_the_minimum_and_the_steps_of_pyscf(atoms, method, settings, scratch):
    title = "charge=1" * bool(settings)
    words = "--method", method, "--output", "out.xyz", "--trajectory", "path.xyz", "--cache", 0
    finished = run("optimize", saved(atoms, title), *words, "--json")
    result = finished.json
    assert sorted(os.listdir()) == ["in.xyz", "out.xyz", "out.xyz.journal", "path.xyz", "scratch"]
    assert not os.listdir(scratch) and "Warning" not in finished.err
    assert (
        finished.status == 0 and result["optimized"] and np.abs(result["gradient"]).max() < 4.5e-4
    )

    mol, energies = make(atoms, **settings), []
    mf = mol.HF() if method == "hf" else mol.KS(xc=method)
    assert kernel(mf, callback=lambda state: energies.append(state["energy"]))[0]
    assert result["energy"] == pytest.approx(energies[-1], abs=1e-6)
    assert result["steps"] <= len(energies) + 2

    assert (
        len(frames("path.xyz")) == result["steps"] and frames("out.xyz") == frames("path.xyz")[-1:]
    )
    again = run("run", "out.xyz", "--method", method, "--json").json
    assert (again["charge"], again["multiplicity"]) == (mol.charge, mol.spin + 1)
    assert again["energy"] == pytest.approx(result["energy"], abs=1e-8)
    assert result["cycles"] < again["cycles"]
    assert make(
        basis="sto-3g", spin=None, atoms=[(x, y) for x, *y in result["geometry"]]
    ).atom_coords() == pytest.approx(make("out.xyz", "sto-3g", spin=None).atom_coords(), abs=1e-9)


def test_one_atom_and_the_text():
    finished = run("optimize", saved("Ne 0 0 0"))
    assert finished.status == 0 and "optimised" in finished.out and "Geometry (Å)" in finished.out


def test_ghosts_orbitals_and_excited_states_at_the_end():
    words = "--output", "out.chk", "--trajectory", "path.xyz", "--excited-states", 1, "--json"
    result = run("optimize", saved("H 0 0 0; H 0 0 0.9; ghost-He 0 0 9"), *words).json
    assert scf.chkfile.load_scf("out.chk")[1]["e_tot"] == result["energy"]
    assert len(result["excited_states"]) == 1 and result["geometry"][2][0] == "ghost-He"
    assert run("run", "path.xyz", "--json").json["basis_functions"] == 6


def test_running_out_of_steps():
    finished = run("optimize", saved(WATER), "--max-steps", 2, "--output", "out.xyz", "--json")
    result = finished.json
    assert (finished.status, result["steps"], result["optimized"]) == (3, 2, False)
    assert "--max-steps" in finished.err
    assert run("run", "out.xyz", "--json").json["energy"] == pytest.approx(
        result["energy"], abs=1e-8
    )


def _fail_at_third_geometry():
    from lsfock_gpu.jobs.calculation import Calculation

    moves, real = [], Calculation.move_to

    def move_to(self, *given, **named):
        moves.append(real(self, *given, **named))
        self._job = replace(self._job, max_cycles=1 if len(moves) == 3 else 100)

    Calculation.move_to = move_to


def test_an_scf_that_fails_on_the_way():
    words = "optimize", saved(WATER), "--output", "out.xyz", "--json"
    finished = run(*words, prepare=_fail_at_third_geometry)
    result = finished.json
    assert (finished.status, result["steps"], result["optimized"], result["converged"]) == (
        3,
        2,
        False,
        True,
    )
    assert "SCF of step 3 did not converge" in finished.err
    assert run("run", "out.xyz", "--json").json["energy"] == pytest.approx(
        result["energy"], abs=1e-8
    )


def test_an_scf_that_fails_at_once_leaves_the_input():
    before = Path(saved(WATER)).read_text()
    finished = run("optimize", "in.xyz", "--max-cycles", 1, "--output", "in.xyz", "--json")
    assert (finished.status, finished.json["optimized"]) == (3, False)
    assert Path("in.xyz").read_text() == before and "did not converge" in finished.err


@pytest.mark.parametrize("option", ["--output", "--trajectory"])
def test_the_input_is_never_lost(option):
    before = Path(saved(WATER)).read_text()
    for _ in range(2):
        assert run("optimize", "in.xyz", option, "./in.xyz").status == 0
    assert Path("in.input.xyz").read_text() == before != Path("in.xyz").read_text()


def test_a_killed_run_goes_on_from_its_output_with_one_store():
    words = "--output", "out.xyz", "--trajectory", "path.xyz", "--store", "store", "--overwrite"
    process = start("optimize", "water:2", "--basis", "sto-3g", *words)
    read_until(process, "    3  ")
    process.kill()
    finish(process)
    reached = [float(frame[1].split("=")[-1]) for frame in frames("path.xyz")]
    assert len(reached) >= 3
    run("optimize", "out.xyz", "--basis", "sto-3g", "--max-steps", 2, *words)
    assert min(abs(float(frames("path.xyz")[0][1].split("=")[-1]) - x) for x in reached[-2:]) < 1e-7
    assert run("store", "verify", "store").status == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--output nowhere/out.xyz", "cannot write"),
        ("--trajectory .", "cannot write"),
        ("--output /proc/out.xyz", "cannot write"),
        ("--output out.pdb", ".xyz"),
        ("--output a.xyz --trajectory ./a.xyz", "same file"),
        ("--max-steps 0", "--max-steps"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, words):
    finished = run("optimize", "water:1", *options.split())
    assert finished.refused(words) and "Using the" not in finished.err
