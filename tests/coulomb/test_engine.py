"""The J engine and its fitted model against libcint, and pure functionals with no store."""

import io

import numpy as np
import pytest
from pyscf import df, dft, scf

from lsfock_gpu import apply
from lsfock_gpu.coulomb.fitting import auxiliary_molecule
from lsfock_gpu.densities.layout import Pass
from lsfock_gpu.fock.without_store import DirectIntegrals
from lsfock_gpu.runtime.team import Team
from tests.support.barring import pyscf_barred
from tests.support.commands import run
from tests.support.molecules import WATER, densities, exact_energy, make

pytestmark = pytest.mark.slow

CASES = {
    "g functions": lambda: make(
        "Ne 0 0 0; H 0.3 0.2 1.1; H 0 2 0", {"Ne": "cc-pvqz", "H": "6-31g"}
    ),
    "general contractions": lambda: make("Zn 0 0 0; O 0.2 0.4 1.6", "cc-pvdz"),
    "cartesian": lambda: make(WATER, "6-31g*", cart=True),
    "core potential and ghost": lambda: make(
        "I 0 0 0; H 0 0.3 1.6; ghost-O 2 1 0", "def2-svp", ecp={"I": "def2-svp"}
    ),
    "far field": lambda: make("; ".join(f"He {4 * n} {n % 3} 0" for n in range(40)), "cc-pvdz"),
}


def direct(mol, threads=2):
    return DirectIntegrals(mol, 1e-10, True, Team(threads=threads))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("omega", [0, 0.4])
def test_j(case, omega):
    mol = CASES[case]().set(omega=omega)
    dms = densities(mol, 14 if mol.nao < 30 else 2) / 10
    expected = scf.hf.get_jk(mol, dms, vhfopt=scf.RHF(mol).init_direct_scf(), with_k=False)[0]
    for threads in (1, 64):
        found = direct(mol, threads).jk(Pass(dms, 1, False, False), 1)[0]
        assert np.abs(found - expected).max() < 2e-9


@pytest.mark.parametrize(
    "case", ["g functions", "general contractions", "core potential and ghost"]
)
def test_fitted_j(case):
    mol = CASES[case]()
    dm, auxiliary = scf.RHF(mol).get_init_guess(), auxiliary_molecule(mol)
    three = df.incore.aux_e2(mol, auxiliary)
    expected = three @ np.linalg.solve(auxiliary.intor("int2c2e"), np.einsum("ijp,ij", three, dm))
    found = direct(mol).fitted_j(dm, 1, 1e-10)
    assert np.abs(found - expected).max() < 2e-5
    exact = scf.hf.get_jk(mol, dm, with_k=False)[0]
    assert 1e-7 < np.vdot(exact - found, dm) < 1e-4 * np.vdot(exact, dm)


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize(("xc", "spin"), [("pbe", 0), ("r2scan", 1)])
def test_a_pure_functional_makes_no_store(monkeypatch, fitted, xc, spin):
    monkeypatch.setattr("lsfock_gpu.fock.model.SHORTCUTS_FROM", 0 if fitted else 1000)
    mol = make(WATER, "def2-svp", charge=spin, spin=spin)
    plain = dft.KS(mol, xc=xc).run(conv_tol=1e-12)
    with pyscf_barred():
        mf = apply(dft.KS(mol, xc=xc)).run(conv_tol=1e-11, verbose=3, stdout=(log := io.StringIO()))
        gradient, states = mf.Gradients().kernel(), mf.TDA().run(nstates=2).e
    assert not mf._lsfock_geometry.stores and ("Anchoring" in log.getvalue()) == fitted
    assert abs(mf.e_tot - plain.e_tot) < mf.error_estimate + 1e-11 < 2e-9
    assert np.abs(gradient - plain.Gradients().kernel()).max() < 1e-6
    assert states == pytest.approx(plain.TDA().run(nstates=2).e, abs=2e-6)
    assert mf.copy().run(xc="pbe0").e_tot == pytest.approx(plain.run(xc="pbe0").e_tot, abs=2e-8)


def test_when_a_pure_functional_has_a_store():
    def store_of(*options):
        result = run("run", "water:2", "--method", "pbe", *options, "--json").json
        expected = exact_energy("water:2", method="pbe")
        assert result["energy"] == pytest.approx(expected, abs=3 * result["error_estimate"])
        return result["store"]

    nothing = {"nonzero": 0, "bytes": 0, "reused": False, "recomputed_fraction": 0}
    assert store_of() == store_of("--refine") == store_of("--algorithm", "total") == nothing
    assert store_of("--store", "kept")["bytes"] and store_of("--threshold", "1e-9")["bytes"]
    assert run("estimate", "water:2", "--method", "pbe", "--json").json["store_bytes"] == 0
