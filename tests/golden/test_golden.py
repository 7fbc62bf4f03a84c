"""Whole commands on real molecules, with nothing patched, against plain PySCF's exact results."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.golden.jobs import ENERGIES, RESPONSES
from tests.support.commands import run

EXACT = json.loads(Path(__file__).with_name("exact.json").read_text())
SMALL = "open shell", "range separation", "solvent", "core potential"
QUICK = "coarse grid", "fitted J", "anchoring", "C4H2 PBE", "C4H2 triplets", "benzene CIS"


def cases(names):
    return [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in names]


def command(job):
    molecule = job.atoms
    if ":" not in molecule:
        Path(molecule := "in.xyz").write_text(job.atoms.replace("; ", "\n"))
    words = ["run", molecule, "--basis", job.basis, "--method", job.method, "--json"]
    words += ["--charge", job.charge, "--multiplicity", job.spin + 1]
    words += ["--grid", job.grid] * (job.grid is not None)
    words += ["--solvent", f"{job.solvent},{job.solvent}"] * bool(job.solvent)
    words += ["--excited-states", job.states] * bool(job.states)
    switches = "gradient", "tda", "triplets", "frequencies"
    return words + [f"--{name}" for name in switches if getattr(job, name)]


def check(name, *more):
    job, exact = (ENERGIES | RESPONSES)[name], EXACT[name]
    finished = run(*command(job), *more)
    found = finished.json
    assert finished.status == 0, finished.err
    error = abs(found["energy"] - exact["energy"])
    assert error <= found["error_estimate"] < 5e-7 and error < 2e-7
    if job.gradient:
        assert np.abs(np.subtract(found["gradient"], exact["gradient"])).max() < 2e-6
    if job.states:
        energies = [state["energy"] for state in found["excited_states"]]
        assert energies == pytest.approx(exact["states"], abs=2e-5)
    if job.frequencies:
        assert found["frequencies"] == pytest.approx(exact["frequencies"], abs=0.5)
    return found


def integrals_of_each_build(found):
    return [build["integrals_used"] for build in found["fock_builds"]]


# What shows that a job has taken the path that it is named for.
PATHS = {
    "coarse grid": lambda x: not x["anchors"] and x["cycles"] <= 8,
    "fitted J": lambda x: x["anchors"] and not x["store"]["nonzero"],
    "scaled store": lambda x: x["anchors"] and x["store"]["nonzero"] < 5e8,  # of 9e8
    "damping": lambda x: integrals_of_each_build(x).count(0) > x["anchors"],  # a rough anchor
    "anchoring": lambda x: x["anchors"] and x["threshold"] == 1e-6,
    "large molecule": lambda x: len(x["geometry"]) > 250 and x["anchors"] == 1,
    "far field and rotation": lambda x: (
        x["basis_functions"] >= 400 and x["store"]["nonzero"] < 4.5e8
    ),
}


@pytest.mark.parametrize("name", cases(PATHS))
def test_each_path_at_default_settings(name):
    assert PATHS[name](check(name))


@pytest.mark.parametrize("anchor", ["auto", "on"])
@pytest.mark.parametrize("name", cases(SMALL))
def test_each_kind_of_term(name, anchor):
    found = check(name, "--anchor", anchor, "--stability", "off")
    assert bool(found["anchors"]) == (anchor == "on")


@pytest.mark.parametrize("anchor", ["off", "on"])
@pytest.mark.parametrize("name", cases(RESPONSES))
def test_response_in_a_nearly_dependent_basis(name, anchor):
    check(name, "--anchor", anchor)
