"""Hard SCF cases on the command line. The energies are plain PySCF's, followed with `newton()`."""

from pathlib import Path

import pytest

from tests.support.commands import run

# Nearly square. Its diagonals differ, so that no rounding decides which orbital is filled first.
H4 = "H 0.94 0 0; H -0.94 0 0; H 0 0.955 0; H 0 -0.955 0", "--basis sto-3g"
IRON = "Fe 0 0 0", "--basis def2-svp --multiplicity 5"
CHROMIUM = "Cr 0 0 0", "--method blyp --multiplicity 7"
IRON_OXIDE = "Fe 0 0 0; O 0 0 1.616", "--basis def2-svp --multiplicity 5"
NITRIC_OXIDE = "N 0 0 0; O 0 0 1.165", "--method svwn --multiplicity 2"


def solve(atoms, options, *more):
    Path("in.xyz").write_text(atoms.replace("; ", "\n"))
    # One thread: which way a degenerate state falls turns on the order of sums.
    return run("run", "in.xyz", *options.split(), *more, "--threads", 1, "--json")


def test_an_unrestricted_singlet_breaks_symmetry():
    job = "H 0 0 0; H 0 0 2.5", "--method uhf --basis 6-31g**"
    result = solve(*job).json
    assert result["stable"] and result["energy"] == pytest.approx(-0.997419, abs=1e-6)
    for option, stable in (("check", False), ("off", None)):
        result = solve(*job, "--stability", option).json
        assert result["stable"] is stable and result["energy"] == pytest.approx(-0.857139, abs=1e-6)


@pytest.mark.parametrize(("job", "energy"), [(H4, -1.681927), (IRON, -1262.170263)])
def test_an_unstable_solution_is_warned_of(job, energy):
    finished = solve(*job)
    assert finished.json["stable"] is False and "--stability follow" in finished.err
    assert finished.status == 0 and finished.json["energy"] == pytest.approx(energy, abs=2e-6)


@pytest.mark.parametrize(
    ("job", "energy"),
    [(H4, -1.759172), (IRON, -1262.260593), (CHROMIUM, -1044.278090), (IRON_OXIDE, -1336.993969)],
)
def test_following_ends_at_a_stable_state(job, energy):
    result = solve(*job, "--stability", "follow").json
    assert result["converged"] and result["stable"] and result["energy"] < energy + 2e-6


def test_a_restricted_solution_that_would_fall_as_unrestricted():
    finished = solve("H 0 0 0; H 0 0 2.5", "--method b3lyp --stability check")
    assert finished.json["stable"] and "as unrestricted" in finished.err
    assert "Warning" not in solve("H 0 0 0; H 0 0 0.74", "--stability check").err


@pytest.mark.parametrize(
    "options", ["water:2", "ala:1 --basis sto-3g", "water:2 --method pbe --grid 1"]
)
def test_an_ordinary_closed_shell_costs_nothing(options):
    finished = run("run", *options.split(), "--json")
    result = finished.json
    assert result["stable"] is None and len(result["fock_builds"]) == result["cycles"] + 1
    assert "Warning" not in finished.err


@pytest.mark.parametrize("options", ["--method rohf --charge 1", "--solvent water --charge 1"])
def test_open_shells_are_checked(options):
    assert run("run", "water:1", *options.split(), "--json").json["stable"] is True


@pytest.mark.parametrize("job", [NITRIC_OXIDE, CHROMIUM, IRON_OXIDE])
def test_the_second_order_solver_takes_over(job):
    finished = solve(*job)
    assert finished.status == 0 and finished.json["cycles"] <= 100
    assert finished.json["converged"] and (job is NITRIC_OXIDE or "second-order" in finished.err)


def test_a_level_shift_leads_to_the_same_state():
    finished = solve(*NITRIC_OXIDE, "--level-shift", 0.3, "--max-cycles", 1000)
    assert finished.json["energy"] == pytest.approx(-128.858534, abs=2e-6)


def test_advice_names_nothing_that_was_tried():
    finished = solve(*CHROMIUM, "--level-shift", 0.3, "--guess", "huckel", "--max-cycles", 3)
    assert finished.status == 3 and finished.json["cycles"] == 3 and "--guess" in finished.err
    assert "--level-shift" not in finished.err and "huckel" not in finished.err
