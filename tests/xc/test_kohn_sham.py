"""Whole calculations, in plain PySCF and through `apply` with PySCF's quadrature barred."""

import numpy as np
import pytest
from pyscf import dft, tdscf

from lsfock_gpu import apply
from lsfock_gpu.adapter.carrier import demand_of_caller
from lsfock_gpu.xc import integrator
from tests.adapter.test_apply import CATION, kohn_sham, solved
from tests.support.barring import pyscf_barred, quadrature_barred
from tests.support.molecules import make
from tests.xc.test_quadrature import MOLECULES

pytestmark = pytest.mark.slow


def agree(calculation, tolerance=1e-7):
    expected = calculation(lambda mf: mf)
    with pyscf_barred(), quadrature_barred():
        found = calculation(apply)
    assert np.abs(np.subtract(found, expected)).max() < tolerance


@pytest.mark.parametrize("kind", [dft.RKS, dft.UKS, dft.ROKS])
@pytest.mark.parametrize("xc", ["svwn", "pbe", "r2scan", "m06-2x", "wb97m-v"])
def test_energies(kind, xc):
    def calculation(wrap):
        mf = kohn_sham(kind, xc, **{} if kind is dft.RKS else CATION)
        mf.nlcgrids.level = 0
        return solved(wrap(mf)).e_tot

    agree(calculation)


@pytest.mark.parametrize("name", ["ghosts", "core potential", "diffuse", "Cartesian"])
def test_energies_in_other_bases(name):
    def calculation(wrap):
        mf = dft.RKS(MOLECULES[name](), xc="b3lyp")
        mf.grids.level = 1
        return solved(wrap(mf)).e_tot

    agree(calculation)


def test_a_functional_that_a_script_defines():
    def slater(_, rho, *__, **___):
        exc = -0.6 * np.maximum(rho, 0) ** (1 / 3)
        return exc, (4 / 3 * exc, None, None, None), None, None

    agree(lambda wrap: wrap(kohn_sham(dft.RKS, "lda").define_xc_(slater, "LDA")).kernel())
    agree(lambda wrap: wrap(kohn_sham(dft.RKS, "lda")).define_xc_(slater, "LDA", 0.2).kernel())


def test_changes_between_runs_and_to_the_original():
    def calculation(wrap):
        original = kohn_sham(dft.RKS, "lda")
        mf = wrap(original).set(conv_tol=1e-11)
        energies = [mf.kernel(), mf.run(xc="tpss").e_tot]
        original.grids.level = 0
        energies.append(mf.kernel())
        mf.grids = dft.Grids(mf.mol).set(atom_grid=(30, 86))
        mf.xc, mf.omega, mf.small_rho_cutoff = "wb97x", 0.2, 1e-7
        return [*energies, mf.kernel(), mf.grids.size / 1e9]

    agree(calculation)


def test_a_scripts_own_numint_is_left_alone():
    class Halved(dft.numint.NumInt):
        def nr_rks(self, *args, **kwargs):
            return [x / 2 for x in super().nr_rks(*args, **kwargs)]

    def doubled(*args, **kwargs):
        return 1.01 * dft.numint.eval_ao(*args, **kwargs)

    for own in (Halved(), dft.numint.NumInt().set(eval_ao=doubled)):
        mf = kohn_sham(dft.RKS, "pbe").set(_numint=own)
        assert apply(mf).kernel() == pytest.approx(mf.kernel(), abs=1e-7)


@pytest.fixture
def coarse_start(monkeypatch):
    """Whether each XC matrix was on the coarse grid, which small molecules now take too."""
    monkeypatch.setattr(integrator, "_ROUGH_FROM", 0)
    taken, real = [], integrator.Integrator._stand_in

    def stand_in(*arguments):
        taken.append((coarse := real(*arguments)) is not None)
        return coarse

    monkeypatch.setattr(integrator.Integrator, "_stand_in", stand_in)
    return taken


@pytest.mark.parametrize("tolerance", [1e-9, 1e-12])
@pytest.mark.parametrize(("xc", "settings"), [("b3lyp", {}), ("pbe", CATION), ("r2scan", {})])
def test_shortcuts_cost_at_most_one_cycle(coarse_start, xc, settings, tolerance):
    mol = make("water:2", **settings) if not settings else make(**settings)
    theirs, ours = (
        wrap(dft.KS(mol, xc=xc)).run(conv_tol=tolerance)
        for wrap in (lambda mf: mf, lambda mf: apply(mf, threads=1))
    )
    assert ours.converged and ours.cycles <= theirs.cycles + 1
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=2e-8)
    assert coarse_start[0] and not coarse_start[-1]


@pytest.mark.parametrize("settings", [{"conv_tol": 1}, {"max_cycle": 2}, {"max_cycle": 0}])
def test_any_result_and_any_single_call_is_on_the_full_grid(coarse_start, settings):
    plain = dft.RKS(make(), xc="pbe")
    mf = apply(plain).run(**settings)
    dm = mf.make_rdm1() if mf.max_cycle else mf.get_init_guess()
    assert mf.e_tot == pytest.approx(plain.energy_tot(dm), abs=1e-8)
    guess = mf.get_init_guess()
    assert np.abs(mf.get_veff(dm=guess) - plain.get_veff(dm=guess)).max() < 1e-8


@pytest.mark.parametrize("xc", ["svwn", "b3lyp", "tpss"])
@pytest.mark.parametrize("state", ["singlet", "triplet", "doublet"])
def test_excitations(xc, state):
    def calculation(wrap):
        mf = kohn_sham(dft.UKS, xc, **CATION) if state == "doublet" else kohn_sham(dft.RKS, xc)
        solver = tdscf.TDDFT(solved(wrap(mf))).run(nstates=3, singlet=state != "triplet")
        assert all(solver.converged)
        return solver.e

    agree(calculation, 1e-5)


def test_a_tight_solver_gets_tight_products():
    def calculation(wrap):
        solver = solved(wrap(kohn_sham(dft.RKS, "b3lyp"))).TDA().run(nstates=1, conv_tol=1e-7)
        assert all(solver.converged)
        return solver.e

    agree(calculation, 1e-7)


def test_each_solver_has_its_own_tolerance():
    mf, seen = kohn_sham(dft.RKS, "pbe").run(), []
    plain = mf.gen_response
    mf.gen_response = lambda *a, **k: seen.append(demand_of_caller(mf).tolerance) or plain(*a, **k)
    mf.TDA().set(conv_tol=3e-7).gen_vind(), mf.stability(), mf.gen_response()
    assert seen == [3e-7, 1e-6, mf.conv_tol_cpscf]


@pytest.mark.parametrize("kind", [dft.RKS, dft.UKS, dft.ROKS])
def test_newton_and_stability(kind):
    def calculation(wrap):
        mf = wrap(kohn_sham(kind, "pbe0", **{} if kind is dft.RKS else CATION)).newton().run()
        return mf.e_tot, mf.converged, mf.stability(return_status=True)[2]

    agree(calculation)


def test_an_instability_is_found():
    mf = apply(dft.RKS(make("H 0 0 0; H 0 0 3"), xc="pbe")).run()
    with quadrature_barred():
        assert mf.stability(external=True, return_status=True)[2:] == (True, False)


def test_a_hessian_keeps_working():
    ours, theirs = (
        solved(x(kohn_sham(dft.RKS, "pbe"))).Hessian().kernel() for x in (apply, lambda mf: mf)
    )
    assert np.abs(ours - theirs).max() < 1e-5
