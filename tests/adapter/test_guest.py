"""In any script, `apply` gives PySCF's number or a refusal."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from pyscf import ao2mo, cc, ci, dft, gto, mcscf, mp, mrpt, scf

from lsfock_gpu import LsfockError, apply
from tests.support.barring import pyscf_barred
from tests.support.molecules import WATER, make

pytestmark = pytest.mark.slow

MOVED = "O 0 0 0; H 0 0.95 0.70; H 0 -0.95 0.70"


def plain(mf, **_):
    return mf


def agree(calculation, tolerance=1e-7):
    assert np.abs(np.subtract(calculation(apply), calculation(plain))).max() < tolerance


def minimal(wrap, kind=scf.RHF, anyway=False, **settings):
    mol = make(basis="sto-3g", **settings).set(incore_anyway=anyway)
    return wrap(kind(mol)).run(conv_tol=1e-11)


def undone(mf):
    return mf.undo_lsfock() if hasattr(mf, "undo_lsfock") else mf


READERS = {
    "UCCSDT": lambda w: cc.UCCSDT(minimal(w, scf.UHF, charge=1, spin=1)).run().e_corr,
    "undone": lambda w: cc.UCCSDT(undone(minimal(w, scf.UHF, charge=1, spin=1))).run().e_corr,
    "RCCSDT": lambda w: cc.RCCSDT(minimal(w)).run().e_tot,
    "after newton": lambda w: cc.RCCSDT(minimal(lambda mf: w(mf).newton())).run().e_tot,
    "after to_uhf": lambda w: cc.UCCSDT(minimal(w).to_uhf()).run().e_tot,
    "MP2": lambda w: mp.MP2(minimal(w, anyway=True)).run().e_tot,
    "UMP2": lambda w: mp.MP2(minimal(w, scf.UHF, True)).run().e_tot,
    "CISD": lambda w: ci.CISD(minimal(w, anyway=True)).run().e_tot,
    "NEVPT2": lambda w: mrpt.NEVPT(mcscf.CASCI(minimal(w, anyway=True), 2, 2).run()).kernel(),
    "ao2mo": lambda w: ao2mo.full((mf := minimal(w))._eri, mf.mo_coeff)[0, 0],
}


@pytest.mark.parametrize("name", READERS)
def test_readers_of_the_in_core_integrals(name):
    agree(READERS[name], 1e-6)


def test_the_scf_does_not_pay_for_them():
    mf = apply(dft.RKS(make(), xc="b3lyp"))
    assert mf._eri is None
    solved = mf.run().newton().run()
    solved.stability(), solved.TDA().run(), solved.Gradients().run()
    assert vars(mf)["_eri"] is vars(solved)["_eri"] is None
    assert mf.copy().set(max_memory=1)._eri is None and mf._eri is not None
    with pyscf_barred():
        assert mf.kernel() == pytest.approx(solved.e_tot, abs=1e-8)


@pytest.mark.parametrize("symmetry", [1, 4, 8])
def test_edited_integrals_are_refused(symmetry):
    exact = ao2mo.restore(symmetry, make().intor("int2e"), 13)
    edited = exact.copy()
    edited.flat[exact.size // 3] += 1e-6
    assert apply(scf.RHF(make()).set(_eri=exact)).run().converged
    for calculation in (
        lambda: apply(scf.RHF(make()).set(_eri=edited)),
        lambda: apply(scf.RHF(make())).set(_eri=edited).run(),
        lambda: apply(scf.RHF(make())).run().set(_eri=edited).newton().run(),
    ):
        with pytest.raises(LsfockError, match="custom integrals"):
            calculation()


def test_an_edit_of_the_integrals_that_we_made_is_refused():
    mf = apply(scf.RHF(make())).run()
    mf._eri[100] += 0.3
    with pytest.raises(LsfockError, match="custom integrals"):
        mf.kernel()


def test_a_subclass_is_honoured_or_refused():
    class OwnJk(scf.hf.RHF):
        def get_jk(self, *args, **kwargs):
            return super().get_jk(*args, **kwargs)

    class OwnPotential(scf.hf.RHF):
        def get_veff(self, mol=None, dm=None, *args, **kwargs):
            return self.get_j(mol, dm) - 0.3 * self.get_k(mol, dm)

    for mf in (OwnJk(make()), OwnJk(make()).newton(), OwnJk(make()).PCM()):
        with pytest.raises(LsfockError, match="its own get_jk"):
            apply(mf)
    agree(lambda wrap: wrap(OwnPotential(make())).kernel())


def _dual_basis(wrap):
    mf = wrap(scf.RHF(make(basis="cc-pvdz"))).newton()
    mf.mol = make()
    return mf.kernel()


WRAPPING = {
    "fitted Hessian": lambda w: w(scf.RHF(make()), refine=True).newton().density_fit().kernel(),
    "fitted first": lambda w: w(scf.RHF(make()).newton().density_fit(), refine=True).kernel(),
    "fast_newton": lambda w: scf.fast_newton(w(dft.RKS(make(), xc="b3lyp"), refine=True)).e_tot,
    "fitted afterwards": lambda w: w(scf.RHF(make()), refine=True).run().density_fit().kernel(),
    "dual basis": _dual_basis,
    "scanner": lambda w: w(scf.RHF(make())).run().as_scanner()("H 0 0 0; H 0 0 0.9"),
    "empty scanner": lambda w: w(scf.RHF(gto.Mole().set(verbose=0))).as_scanner()(make()),
}


@pytest.mark.parametrize("name", WRAPPING)
def test_solvers_that_wrap_another(name):
    agree(WRAPPING[name])


@pytest.mark.parametrize(
    "prepare",
    [
        lambda mf: apply(mf).run(),
        lambda mf: apply(mf.run()),
        lambda mf: apply(mf).newton().run(),
        lambda mf: apply(mf.newton()).run(),
    ],
)
@pytest.mark.parametrize(
    "between", [lambda mf: None, lambda mf: mf.get_j(), lambda mf: mf.get_veff()]
)
def test_an_edit_in_place_is_followed_whoever_notices(prepare, between):
    mf = prepare(dft.RKS(make(), xc="pbe").set(conv_tol=1e-11))
    mf.mol.set_geom_(MOVED)
    between(mf)
    assert mf.kernel() == pytest.approx(dft.RKS(make(MOVED), xc="pbe").kernel(), abs=1e-7)


@pytest.mark.parametrize(
    ("solver", "spin"), [(scf.RHF, 0), (scf.UHF, 2), (scf.ROHF, 2), (scf.GHF, 0)]
)
def test_a_second_order_solver_drops_the_metric_of_the_last_geometry(solver, spin):
    mf = apply(solver(make(spin=spin))).run().newton().run()
    expected = solver(make(MOVED, spin=spin)).kernel()
    assert mf.reset(make(MOVED, spin=spin)).kernel() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("xc", ["hf", "b3lyp"])
def test_copies_in_threads_share_a_store_and_nothing_else(xc):
    mol = make()
    core, z = scf.hf.get_hcore(mol), mol.intor("int1e_r")[2]

    def in_field(base, field):
        mf = base.copy().set(chkfile=None, get_hcore=lambda *_: core + field * z).run()
        return mf.e_tot if mf.converged else np.nan

    fields, base = np.arange(6) / 100, mol.RHF() if xc == "hf" else mol.RKS(xc=xc)
    expected, ours = [in_field(base, x) for x in fields], apply(base.reset())
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(in_field, [ours] * 6, fields)) == pytest.approx(expected, abs=1e-7)


def test_add_ons_act_on_the_copy():
    def floating(wrap):
        original = scf.addons.float_occ(scf.UHF(make("O 0 0 0; O 0 0 1.2")))
        mf = wrap(original).run()
        assert mf is original or original.nelec == (8, 8)
        return mf.e_tot, *mf.nelec

    agree(floating)
    agree(lambda wrap: wrap(scf.addons.dynamic_level_shift(scf.RHF(make()))).kernel())
    agree(lambda wrap: wrap(scf.addons.frac_occ(scf.RHF(make("O 0 0 0; O 0 0 1.2")))).kernel())


def _energy(mf):
    return mf.kernel(), hasattr(mf, "undo_lsfock")


@pytest.mark.parametrize(
    "wrapper", [plain, lambda mf: mf.newton(), lambda mf: mf.to_ks("pbe0"), lambda mf: mf.x2c()]
)
def test_pickles_hold_no_store(wrapper):
    mf = wrapper(apply(scf.RHF(make("water:3")))).run()
    copy = pickle.loads(pickle.dumps(mf))
    assert type(copy) is type(mf) and copy.e_tot == mf.e_tot and copy._lsfock_geometry is None
    assert copy.kernel() == pytest.approx(mf.e_tot, abs=1e-8)


def test_multiprocessing():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        (found,) = pool.map(_energy, [apply(dft.RKS(make(), xc="pbe"))])
    assert found == (pytest.approx(dft.RKS(make(), xc="pbe").kernel(), abs=1e-8), True)


def test_the_cache_leaves_pyscf_its_memory():
    mf = apply(scf.RHF(make("water:4", "cc-pvdz")).set(max_memory=500, max_cycle=0))
    assert mf.max_memory == 500
    cached = mf.run()._lsfock_geometry.stores[0].statistics[0].cached_bytes / 1e6
    assert mp.MP2(mf).max_memory >= 500 + cached > 505
    assert vars(mf)["max_memory"] == mf.reset(make()).max_memory == 500


def test_the_refusal_of_relativistic_objects_names_forms_that_work():
    for mf in (scf.DHF(make()), scf.X2C(make())):
        with pytest.raises(LsfockError, match=r"sfx2c1e\(\).*GHF\(mol\).x2c1e\(\)"):
            apply(mf)
    agree(lambda wrap: wrap(scf.RHF(make()).sfx2c1e()).kernel())
    agree(lambda wrap: wrap(scf.GHF(make()).x2c1e()).kernel())


GEOMETRIES = (
    WATER,
    "O 0 0 0.1; H 0.1 0.8 -0.5; H 0 -0.75 -0.45",
    "O 0 0 0; H 0 0.7 0.6; H 0 -0.8 0.6",
)
STEPS = [
    "run",
    "copy",
    "reset",
    "edit",
    "xc",
    "grid",
    "to_uhf",
    "newton",
    "scanner",
    "gradient",
    "pickle",
    "get_j",
]


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@example(False, [("run", 0), ("to_uhf", 0), ("scanner", 0)])
@given(
    st.booleans(),
    st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 2)), min_size=2, max_size=7),
)
def test_any_sequence_of_the_usual_operations(kohn_sham, steps):
    state = {"atoms": WATER, "xc": "pbe" if kohn_sham else None, "grid": (20, 50)}

    def fresh():
        mol = make(state["atoms"], "sto-3g")
        mf = mol.RKS(xc=state["xc"]) if state["xc"] else mol.RHF()
        if state["xc"]:
            mf.grids.atom_grid = state["grid"]
        return mf.set(conv_tol=1e-11, chkfile=None)

    def solvers():
        return mf, vars(mf).get("_scf", mf)  # PySCF's second-order solver has its own settings

    mf = apply(fresh())
    for step, choice in [*steps, ("gradient", 0)]:
        if step in ("reset", "edit", "scanner"):
            state["atoms"] = GEOMETRIES[choice]
        if step == "copy":
            mf = mf.copy()
        elif step == "pickle":
            mf = pickle.loads(pickle.dumps(mf))
        elif step == "reset":
            mf.reset(make(state["atoms"], "sto-3g"))
        elif step == "edit":
            mf.mol.set_geom_(state["atoms"])
        elif step == "xc" and state["xc"]:
            state["xc"] = ("lda,vwn", "b3lyp", "cam-b3lyp")[choice]
            for solver in solvers():
                solver.xc = state["xc"]
        elif step == "grid" and state["xc"]:
            state["grid"] = mf.grids.atom_grid = 20 + 5 * choice, 86
        elif step == "to_uhf":
            mf = mf.to_uks() if state["xc"] else mf.to_uhf()
        elif step == "newton":
            mf = mf.newton()
        elif step == "get_j":
            assert np.abs(mf.get_j(dm=np.eye(7)) - fresh().get_j(dm=np.eye(7))).max() < 1e-8
        elif step == "scanner":
            mf = (mf.undo_soscf() if hasattr(mf, "_scf") else mf).as_scanner()
            assert mf(state["atoms"]) == pytest.approx(fresh().kernel(), abs=1e-7)
        elif step in ("run", "gradient"):
            expected = fresh().run()
            assert mf.kernel() == pytest.approx(expected.e_tot, abs=1e-7)
            if step == "gradient":
                assert np.abs(mf.Gradients().kernel() - expected.Gradients().kernel()).max() < 1e-5
