"""A script's own changes are kept, or refused. Each is compared with plain PySCF."""

import functools
import io

import numpy as np
import pytest
from pyscf import dft, mp, scf
from pyscf.dft import gen_grid, numint, radi

from lsfock_gpu import LsfockError, apply
from tests.support.molecules import make

ETHYLENE = (
    "C 0 0 0.667; C 0 0 -0.667; H 0 0.923 1.238; H 0 -0.923 1.238; H 0 0.923 -1.238; "
    "H 0 -0.923 -1.238"
)


def same(script, within=2e-8):
    ours, theirs = script(apply), script(lambda mf, **_: mf)
    assert np.abs(np.subtract(ours, theirs)).max() < within


@pytest.mark.parametrize("xc", ["hf", "pbe", "b3lyp"])
@pytest.mark.parametrize("anchor", ["on", "auto"])
def test_no_cycle_gives_the_energy_of_the_guess(xc, anchor):
    solver = make().HF if xc == "hf" else functools.partial(make().KS, xc=xc)
    same(lambda wrap: wrap(solver(), anchor=anchor).set(max_cycle=0).kernel())


@pytest.mark.parametrize("options", [{"threshold": 1e-7}, {"threshold": 1e-8}, {"anchor": "on"}])
def test_products_are_as_precise_as_a_tight_solver_assumes(options):
    """Linear and symmetric to a quarter of its tolerance. The solver is not run: this tight, it
    collapses by chance on PySCF's own products too, once the orbitals are not quite symmetric."""
    plain = make(ETHYLENE).RHF().run()
    ours, theirs = (x.TDA().set(conv_tol=1e-9).gen_vind() for x in (apply(plain, **options), plain))
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(len(ours[1]), 3)))[0].T
    products = ours[0](vectors)
    assert np.abs(ours[0](vectors.sum(0)[None]) - products.sum(0)).max() < 1e-9 / 4
    assert np.abs(vectors @ products.T - products @ vectors.T).max() < 1e-9 / 4
    assert np.abs(products - theirs[0](vectors)).max() < 2e-5


def test_a_fitted_copy_offers_no_exact_integrals():
    same(
        lambda wrap: mp.mp2.RMP2(wrap(make().RHF()).run().density_fit("weigend")).kernel()[0], 1e-7
    )


@pytest.mark.parametrize(
    "method", [radi.becke, radi.mura_knowles, radi.delley, radi.gauss_chebyshev]
)
def test_other_radial_grids(method):
    def script(wrap):
        mf = wrap(make().RKS(xc="b3lyp"))
        mf.grids.radi_method = method
        return mf.kernel()

    same(script)


def test_a_subclass_that_makes_its_own_grid():
    class Scaled(dft.rks.RKS):
        def initialize_grids(self, mol=None, dm=None):
            if self.grids.coords is None:
                self.grids.build()
                self.grids.weights = self.grids.weights * 1.01
            return self

    same(lambda wrap: wrap(Scaled(make(), xc="pbe")).kernel())


def halving(monkeypatch, owner, name, change):
    stock = getattr(owner, name)
    monkeypatch.setattr(owner, name, functools.wraps(stock)(lambda *a, **k: change(stock(*a, **k))))


@pytest.mark.parametrize(
    ("owner", "name", "change"),
    [
        (numint.NumInt, "nr_rks", lambda x: (x[0], x[1] * 0.99, x[2] * 0.99)),
        (gen_grid.Grids, "get_partition", lambda x: (x[0], x[1] * 0.99)),
    ],
)
def test_a_patch_on_one_of_pyscfs_classes(monkeypatch, owner, name, change):
    before = make().RKS(xc="pbe").kernel()
    halving(monkeypatch, owner, name, change)
    same(lambda wrap: wrap(make().RKS(xc="pbe")).kernel())
    assert abs(apply(make().RKS(xc="pbe")).kernel() - before) > 1e-3


def test_a_patch_on_the_gradients_class(monkeypatch):
    from pyscf.grad import rhf

    halving(monkeypatch, rhf.Gradients, "get_veff", lambda x: x / 2)
    same(lambda wrap: wrap(make().RHF()).run(conv_tol=1e-12).Gradients().kernel(), 1e-6)


def test_a_patched_get_jk_is_refused(monkeypatch):
    halving(monkeypatch, scf.hf.RHF, "get_jk", lambda x: x)
    with pytest.raises(LsfockError, match="get_jk"):
        apply(make().RHF())


def test_omega_on_a_pure_functional():
    def script(wrap):
        return wrap(make().RKS(xc="pbe").set(omega=0.3)).run(conv_tol=1e-12).Gradients().kernel()

    same(script, 1e-6)


@pytest.mark.parametrize("moves", [False, True])
def test_extra_force_sees_all_of_pyscfs_locals(moves):
    def script(wrap):
        gradients = wrap(make().RKS(xc="pbe0")).run(conv_tol=1e-12).Gradients()
        stock = gradients.extra_force

        def extra_force(atom, envs):
            start, end = envs["aoslices"][atom, 2:]
            assert envs["atmlst"][envs["k"]] == envs["ia"] == atom and envs["de"].shape == (3, 3)
            read = (envs[name][:, start:end].sum((1, 2)) for name in ("s1", "vhf", "h1ao"))
            return stock(atom, envs) + 0.01 * sum(read)

        return gradients.set(extra_force=extra_force, grid_response=moves).kernel()

    same(script, 1e-6)


@pytest.mark.parametrize("xc", ["hf", "pbe0"])
def test_a_second_object_of_the_same_class(xc):
    def script(wrap):
        first = wrap(make().RHF() if xc == "hf" else make().RKS())
        return type(first)(make(basis="sto-3g"), **({} if xc == "hf" else {"xc": xc})).kernel()

    same(script)


def test_the_kernels_density_on_points_of_no_weight():
    def script(wrap):
        mf = wrap(make().RKS(xc="pbe")).run(conv_tol=1e-12)
        mf.grids.build()
        return mf._numint.cache_xc_kernel(mf.mol, mf.grids, mf.xc, mf.mo_coeff, mf.mo_occ)[0][0]

    same(script, 1e-5)


def test_no_remark_on_our_own_attributes(capsys):
    mol = make().set(verbose=3, stdout=io.StringIO())
    apply(mol.RKS(xc="pbe")).run()
    assert "verwritten" not in mol.stdout.getvalue() + capsys.readouterr().err


def test_a_scripts_functional_gets_no_negative_density():
    def slater(_, rho, *__, **___):
        assert rho.min() >= 0
        return -0.7386 * rho ** (1 / 3), (-0.9848 * rho ** (1 / 3), None, None, None), None, None

    same(lambda wrap: wrap(make("water:2").RKS().define_xc_(slater, "LDA")).kernel(), 1e-7)


@pytest.mark.parametrize("xc", ["gga_x_lb", "hyb_gga_xc_camy_b3lyp"])
def test_a_functional_that_we_would_get_wrong_is_refused(xc):
    with pytest.raises(LsfockError, match="cannot be used"):
        apply(make().RKS(xc=xc)).kernel()
