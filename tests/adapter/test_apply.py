"""Each calculation runs twice: in plain PySCF, and through `apply` with PySCF's J and K barred."""

import numpy as np
import pytest
from pyscf import dft, qmmm, scf
from pyscf.scf import cphf

from lsfock_gpu import apply
from tests.support.barring import pyscf_barred
from tests.support.molecules import WATER, make

pytestmark = pytest.mark.slow

STRETCHED = WATER.replace("0.7572 -0.4692;", "0.85 -0.5;")
ENERGY, RESPONSE = 1e-7, 1e-5


def agree(calculation, tolerance):
    expected = calculation(lambda mf: mf)
    with pyscf_barred():
        found = calculation(apply)
    assert np.abs(np.subtract(found, expected)).max() < tolerance


def solved(mf, *guess):
    mf.conv_tol = 1e-11
    mf.kernel(*guess)
    assert mf.converged
    return mf


def kohn_sham(kind, xc, **settings):
    mf = kind(make(**settings), xc=xc)
    mf.grids.level = mf.nlcgrids.level = 1
    return mf


CATION = {"charge": 1, "spin": 1}
METHODS = {
    "RHF": lambda: scf.RHF(make()),
    "UHF": lambda: scf.UHF(make(**CATION)),
    "ROHF": lambda: scf.ROHF(make(**CATION)),
    "GHF": lambda: scf.GHF(make()),
    "one electron": lambda: scf.UHF(make("H", "cc-pvdz", spin=1)),
    "symmetry": lambda: scf.RHF(make(symmetry=True)),
    "PBE": lambda: kohn_sham(dft.RKS, "pbe"),
    "B3LYP": lambda: kohn_sham(dft.RKS, "b3lyp"),
    "B3LYP-D3BJ": lambda: kohn_sham(dft.RKS, "b3lyp-d3bj"),
    "UPBE": lambda: kohn_sham(dft.UKS, "pbe", **CATION),
    "UPBE0": lambda: kohn_sham(dft.UKS, "pbe0", **CATION),
    "ROB3LYP": lambda: kohn_sham(dft.ROKS, "b3lyp", **CATION),
    "wB97X": lambda: kohn_sham(dft.RKS, "wb97x"),
    "UCAM-B3LYP": lambda: kohn_sham(dft.UKS, "cam-b3lyp", **CATION),
    "HSE06": lambda: kohn_sham(dft.RKS, "hse06"),
    "GKS": lambda: kohn_sham(dft.GKS, "cam-b3lyp"),
}
RESPONDING = "RHF", "UHF", "B3LYP", "PBE", "wB97X"


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("method", ["RHF", "UHF", "GHF", "PBE", "HSE06"])
def test_the_bar_stops_plain_pyscf(method, direct):
    with pyscf_barred(), pytest.raises(AssertionError, match="J, K"):
        METHODS[method]().run(max_memory=0 if direct else 4000)


@pytest.mark.parametrize("method", METHODS)
def test_energy(method):
    agree(lambda wrap: solved(wrap(METHODS[method]())).e_tot, ENERGY)


@pytest.mark.parametrize("method", [*RESPONDING, "ROHF"])
def test_gradient(method):
    agree(lambda wrap: solved(wrap(METHODS[method]())).nuc_grad_method().kernel(), RESPONSE)


@pytest.mark.parametrize("method", RESPONDING)
@pytest.mark.parametrize("theory", ["TDA", "TDDFT"])
def test_excitations(method, theory):
    def calculation(wrap):
        from pyscf import tdscf

        return getattr(tdscf, theory)(solved(wrap(METHODS[method]()))).run(nstates=3).e

    agree(calculation, RESPONSE)


def test_triplets_and_an_excited_state_gradient():
    def calculation(wrap):
        states = solved(wrap(scf.RHF(make()))).TDHF().run(singlet=False, conv_tol=1e-7)
        return [*states.e, *states.nuc_grad_method().kernel(state=1).ravel()]

    agree(calculation, RESPONSE)


def test_complex_orbitals():
    def calculation(wrap):
        mf, field = scf.GHF(make()), make().intor("int1e_cg_irxp")[2]
        hcore = mf.get_hcore() + 0.05j * np.kron(np.eye(2), field)
        mf.get_hcore = lambda *_: hcore
        mf = solved(wrap(mf))
        assert np.abs(mf.make_rdm1().imag).max() > 1e-3
        return mf.e_tot

    agree(calculation, ENERGY)


def test_polarisability_by_cphf():
    def calculation(wrap):
        mf = solved(wrap(METHODS["B3LYP"]()))
        filled, empty = mf.mo_coeff[:, :5], mf.mo_coeff[:, 5:]
        field, response = empty.T @ mf.mol.intor("int1e_r") @ filled, mf.gen_response(hermi=1)

        def induced(x):
            dm = 2 * empty @ x.reshape(-1, 8, 5) @ filled.T
            return empty.T @ response(dm + dm.transpose(0, 2, 1)) @ filled

        change = cphf.solve(induced, mf.mo_energy, mf.mo_occ, field, max_cycle=50)[0]
        return -4 * np.einsum("xai,yai->xy", field, change)

    agree(calculation, RESPONSE)


def test_hessian():
    agree(lambda wrap: solved(wrap(scf.RHF(make(basis="sto-3g")))).Hessian().kernel(), RESPONSE)


def test_stability_finds_the_broken_symmetry_solution():
    def calculation(wrap):
        mol = make("H 0 0 0; H 0 0 2.5")
        restricted = solved(wrap(scf.RHF(mol)))
        _, orbitals, *stable = restricted.stability(external=True, return_status=True)
        assert stable == [True, False]
        mf = wrap(scf.UHF(mol))
        solved(mf, mf.make_rdm1(orbitals, [restricted.mo_occ / 2] * 2))
        assert mf.stability(return_status=True)[2]
        assert mf.e_tot < restricted.e_tot - 0.05
        return mf.e_tot

    agree(calculation, ENERGY)


@pytest.mark.parametrize("theory", [lambda x: x.MP2(), lambda x: x.CCSD(), lambda x: x.CASCI(4, 4)])
def test_correlation(theory):
    agree(lambda wrap: theory(solved(wrap(scf.RHF(make())))).run().e_tot, ENERGY)


WRAPPERS = {
    "newton": lambda mf: mf.newton(),
    "PCM": lambda mf: mf.PCM(),
    "ddCOSMO": lambda mf: mf.ddCOSMO(),
    "point charges": lambda mf: qmmm.mm_charge(mf, [(2, 1, 0.5)], [0.4]),
    "level shift": lambda mf: mf.set(level_shift=0.3),
    "smearing": lambda mf: scf.addons.smearing(mf, sigma=0.1),
    "X2C": lambda mf: mf.x2c(),
    "to_uhf": lambda mf: mf.to_uhf(),
    "to_ghf": lambda mf: mf.to_ghf(),
    "to_ks": lambda mf: mf.to_ks("b3lyp"),
}


@pytest.mark.parametrize("name", WRAPPERS)
@pytest.mark.parametrize("first", [True, False])
def test_wrappers_before_and_after(name, first):
    def calculation(wrap):
        mf, other = scf.RHF(make()), WRAPPERS[name]
        mf = wrap(other(mf)) if first else other(wrap(mf))
        return mf.run(conv_tol=1e-10).e_tot

    agree(calculation, ENERGY)


@pytest.mark.parametrize("method", ["UHF", "ROHF", "B3LYP", "UCAM-B3LYP"])
def test_newton(method):
    agree(lambda wrap: wrap(METHODS[method]()).newton().run().e_tot, ENERGY)


def test_checkpoint_files():
    def calculation(wrap):
        solved(wrap(scf.RHF(make()).set(chkfile="first.chk")))
        again = wrap(scf.RHF(make())).run(chkfile="first.chk", init_guess="chkfile")
        assert again.cycles <= 2
        return again.e_tot, scf.chkfile.load("first.chk", "scf/e_tot")

    agree(calculation, ENERGY)


def _edit_numbers(mf):
    mf.mol._env[mf.mol._atm[1, 1] + 1] += 0.1
    mf.mol.enuc = None
    return mf.reset().kernel()


CHANGES = {
    "reset": lambda mf: mf.reset(make(STRETCHED)).kernel(),
    "scanner": lambda mf: [mf.as_scanner()(atoms) for atoms in (STRETCHED, WATER)],
    "gradient scanner": lambda mf: mf.nuc_grad_method().as_scanner()(STRETCHED)[0],
    "set_geom_": lambda mf: mf.reset(mf.mol.set_geom_(STRETCHED)).kernel(),
    "numbers": _edit_numbers,
    "basis": lambda mf: mf.reset(mf.mol.build(basis="3-21g")).kernel(),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("method", ["RHF", "wB97X"])
def test_the_integrals_follow_the_molecule(change, method):
    agree(lambda wrap: CHANGES[change](solved(wrap(METHODS[method]()))), ENERGY)


@pytest.mark.parametrize("method", ["RHF", "B3LYP"])
def test_an_edit_in_place_needs_no_reset(method):
    mf, expected = solved(apply(METHODS[method]())), METHODS[method]().reset(make(STRETCHED))
    mf.mol.set_geom_(STRETCHED)
    assert mf.kernel() == pytest.approx(solved(expected).e_tot, abs=ENERGY)


def test_geometry_optimisation():
    from pyscf.geomopt.geometric_solver import optimize

    def optimized(wrap):
        return optimize(wrap(scf.RHF(make(STRETCHED, "sto-3g"))).set(conv_tol=1e-11)).atom_coords()

    agree(optimized, RESPONSE)
