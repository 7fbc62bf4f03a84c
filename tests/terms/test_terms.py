"""Each term's matrix, response and derivatives, against differences of what they derive from."""

from pathlib import Path

import numpy as np
import pytest
from pyscf.data import nist

from lsfock_gpu import LsfockError
from lsfock_gpu.analysis.record import read_record
from lsfock_gpu.scf.curvature import OrbitalHessian
from lsfock_gpu.scf.orbitals import eigenvectors, lowest_filled
from lsfock_gpu.terms.term import Trial
from tests.support.commands import run
from tests.support.molecules import WATER_XYZ, densities, make
from tests.support.solving import hamiltonian_of

CATION = make(charge=1, spin=1)
SOLVERS = {
    "RHF in a solvent": lambda: make().RHF().PCM(),
    "UKS at short range": lambda: CATION.UKS(xc="hse06"),
    "ROKS at long range": lambda: CATION.ROKS(xc="lc_wpbe"),
    "a meta-GGA with dispersion": lambda: make().RKS(xc="tpssh-d3bj"),
}


def far_from_solved(name):
    mf = SOLVERS[name]()
    hamiltonian, core = hamiltonian_of(mf), mf.get_hcore()
    solved = [eigenvectors(hamiltonian, core)] * (1 + name.startswith("U"))
    orbitals = lowest_filled(hamiltonian, solved, core)
    return mf, hamiltonian, orbitals, orbitals.densities(hamiltonian.spin, hamiltonian.pool)


def focks_of(hamiltonian, dms):
    return sum((term.potential(dms).matrix for term in hamiltonian.terms), 0 * dms)


@pytest.mark.parametrize("name", SOLVERS)
def test_the_terms_add_up_to_pyscfs_energy_and_each_matrix_is_its_energys_slope(name):
    mf, hamiltonian, _, dms = far_from_solved(name)
    assert hamiltonian.energy(dms) == pytest.approx(mf.energy_tot(dms.squeeze()), abs=1e-7)
    change = 1e-4 * dms @ densities(mf.mol) @ dms
    for term in hamiltonian.terms:
        ahead, behind = (sum(term.potential(dms + x).energies.values()) for x in (change, -change))
        slope = (term.potential(dms).matrix * change).sum()
        assert (ahead - behind) / 2 == pytest.approx(slope, abs=1e-8), term.name


@pytest.mark.parametrize("name", SOLVERS)
def test_the_orbital_hessian_away_from_any_solution(name):
    _, hamiltonian, orbitals, dms = far_from_solved(name)
    hessian = OrbitalHessian(hamiltonian, orbitals, dms, focks_of(hamiltonian, dms), Trial())
    turn, other = np.random.default_rng(0).normal(size=(2, len(hessian.gradient))) / 10
    behind, here, ahead = (
        hamiltonian.energy(hessian.turned(x * turn).densities(hamiltonian.spin, hamiltonian.pool))
        for x in (-3e-3, 0, 3e-3)
    )
    (products,) = hessian.products(np.array([turn, other]), 1e-9)
    assert (ahead - behind) / 6e-3 == pytest.approx(hessian.gradient @ turn, rel=1e-3)
    assert (ahead + behind - 2 * here) / 9e-6 == pytest.approx(turn @ products[0], rel=2e-3)
    assert other @ products[0] == pytest.approx(turn @ products[1], abs=1e-6)
    norm = orbitals.gradient_norm(hamiltonian.spin, focks_of(hamiltonian, dms), hamiltonian.pool)
    assert np.linalg.norm(hessian.gradient) == pytest.approx(2 * norm)


@pytest.mark.parametrize(
    ("solver", "name"),
    [(lambda: make().RKS(xc="wb97x-v"), "VV10"), (lambda: make().RHF().sfx2c1e(), "X2C")],
)
def test_a_term_without_a_hessian_refuses_by_name(solver, name):
    hamiltonian = hamiltonian_of(solver())
    (term,) = (x for x in hamiltonian.terms if not x.has_hessian)
    assert hamiltonian.lacks_hessian == name
    with pytest.raises(LsfockError, match=f"no analytic Hessian with {name}"):
        term.hessian(None)


@pytest.mark.parametrize("method", ["wb97x-d", "b3lyp-d4", "r2scan-3c"])
def test_a_commands_hessian_has_every_term(method):
    def solved(shift, *more):
        moved = WATER_XYZ.replace("0.1173", str(0.1173 + shift * nist.BOHR))
        Path("in.xyz").write_text(moved)
        return run("run", "in.xyz", "--method", method, "--grid", "50,194", *more, "--json").json

    solved(0, "--frequencies", "--hessian", "h.json")
    ahead, behind = (
        np.array(solved(x, "--gradient", "--conv-tol", 1e-12)["gradient"]) for x in (3e-3, -3e-3)
    )
    assert np.abs(read_record(Path("h.json")).hessian[0, 2] - (ahead - behind) / 6e-3).max() < 2e-5


def _without_rounds():
    from lsfock_gpu.solvers import linear

    linear._MOST_ROUNDS = 1


def test_a_hessian_that_fails_costs_no_earlier_result_and_does_not_blame_the_molecule():
    words = "run", "water:1", "--frequencies", "--excited-states", 2, "--output", "o.molden"
    finished = run(*words, prepare=_without_rounds)
    assert finished.status == 1 and "did not converge" in finished.err
    assert "unstable" not in finished.err and "Traceback" not in finished.err
    assert all(word in finished.out for word in ("Energy", "Gradient", "Excited states"))
    assert Path("o.molden").exists()
