"""Forces against PySCF's on the same orbitals, with its two-electron and XC derivatives barred."""

import numpy as np
import pytest
from pyscf import dft, qmmm, scf
from pyscf.grad import rhf

from lsfock_gpu import apply
from tests.support.barring import barred, derivatives_barred, quadrature_barred
from tests.support.molecules import make

pytestmark = pytest.mark.slow

BENT = "O 0.02 0 0.12; H 0.1 0.8 -0.45; H 0 -0.72 -0.5"
CATION = {"charge": 1, "spin": 1}
HIGH = [[0, [9, 0.6], [2, 0.5]], *([n, [1.2, 1]] for n in range(6))]


def ks(kind, xc, atoms=BENT, **settings):
    mf = kind(make(atoms, **settings), xc=xc)
    mf.grids.level, mf.nlcgrids.level = 1, 0
    return mf


def agree(mf, prepare=lambda gradients: gradients, bar=derivatives_barred):
    mf.run()
    expected = prepare(mf.undo_lsfock().nuc_grad_method()).kernel()
    with bar():
        found = prepare(mf.nuc_grad_method()).kernel()
    assert found.shape == expected.shape and np.abs(expected).max() > 1e-3
    assert np.abs(found - expected).max() < 2e-7


CASES = {
    "RHF": lambda: scf.RHF(make(BENT, "def2-svp")),
    "UHF": lambda: scf.UHF(make(BENT, **CATION)),
    "ROHF": lambda: scf.ROHF(make(BENT, **CATION)),
    "one electron": lambda: scf.UHF(make("H 0 0 0; H 0 0.2 0.8", "cc-pvdz", **CATION)),
    "LDA": lambda: ks(dft.RKS, "svwn"),
    "UPBE": lambda: ks(dft.UKS, "pbe", **CATION),
    "B3LYP-D3BJ": lambda: ks(dft.RKS, "b3lyp-d3bj", basis="def2-svp"),
    "ROPBE0": lambda: ks(dft.ROKS, "pbe0", **CATION),
    "r2SCAN": lambda: ks(dft.RKS, "r2scan", basis="6-31g*", cart=True),
    "UTPSSh": lambda: ks(dft.UKS, "tpssh", **CATION),
    "UCAM-B3LYP": lambda: ks(dft.UKS, "cam-b3lyp", **CATION),
    "HSE06": lambda: ks(dft.RKS, "hse06"),
    "wB97M-V": lambda: ks(dft.RKS, "wb97m-v"),
    "UwB97X-V": lambda: ks(dft.UKS, "wb97x-v", **CATION),
    "exchange alone": lambda: ks(dft.RKS, "hf"),
    "general contractions": lambda: scf.RHF(make("S 0 0 0; H 0 1 0.9; H 0.2 -1 0.8", "cc-pvdz")),
    "f, Cartesian": lambda: scf.RHF(make("F 0 0 0; H 0.1 0.3 1", "cc-pvtz", cart=True)),
    "s to h": lambda: ks(
        dft.RKS, "pbe0", "Be 0 0 0; He 0.2 0.5 1", basis={"Be": HIGH, "He": HIGH[::2]}
    ),
    "h on two atoms": lambda: scf.RHF(make("He 0 0 0; He 0.2 0.5 1", [HIGH[0], HIGH[-1]])),
    "diffuse": lambda: ks(dft.RKS, "b3lyp", "O 0 0 0; H 0 0.3 1", basis="aug-cc-pvdz", charge=-1),
    "several domains": lambda: scf.RHF(make("water:6")),
    "ghosts": lambda: ks(dft.RKS, "pbe", BENT + "; ghost-O 0 0 2.5"),
    "core potential": lambda: ks(
        dft.RKS, "pbe0", "I 0 0 0; H 0 0.4 1.7", basis="def2-svp", ecp="def2-svp"
    ),
    "finite nuclei": lambda: scf.RHF(make("Br 0 0 0; H 0 0.4 1.5", "sto-3g", nucmod="G")),
    "symmetry": lambda: scf.RHF(make(symmetry=True)),
    "X2C": lambda: scf.RHF(make(BENT)).x2c(),
    "PCM": lambda: ks(dft.RKS, "pbe0").PCM(),
    "point charges": lambda: qmmm.mm_charge(scf.RHF(make(BENT)), [(2, 1, 0.5)], [0.4]),
    "newton": lambda: scf.RHF(make(BENT)).newton(),
}


def test_the_bar_stops_plain_pyscf():
    for mf in (CASES["RHF"]().run(), CASES["LDA"]().run()):
        with derivatives_barred(), pytest.raises(AssertionError, match="derivatives"):
            mf.Gradients().kernel()


@pytest.mark.parametrize("name", CASES)
def test_forces(name):
    agree(apply(CASES[name]()))


@pytest.mark.parametrize(
    "wrapper", [lambda mf: mf.PCM(), lambda mf: qmmm.mm_charge(mf, [(2, 1, 0)], [1])]
)
def test_wrappers_added_afterwards(wrapper):
    agree(wrapper(apply(scf.RHF(make(BENT)))))


def test_some_atoms_and_another_grid():
    def prepare(gradients):
        return gradients.set(atmlst=[2, 0], grids=dft.Grids(gradients.mol).set(level=0))

    agree(apply(ks(dft.RKS, "pbe")), prepare)


@pytest.mark.parametrize("name", ["B3LYP-D3BJ", "UPBE", "ROPBE0"])
def test_grid_response(name):
    def bar():
        return barred("derivatives", (rhf, "get_jk"), (rhf, "get_j"), (rhf, "get_k"))

    agree(apply(CASES[name]()), lambda gradients: gradients.set(grid_response=True), bar)


def test_no_pass_for_each_nucleus_and_none_of_pyscfs_grid():
    mf = apply(CASES["B3LYP-D3BJ"]()).run()
    with (
        quadrature_barred(),
        barred("cubic", (rhf.GradientsBase, "hcore_generator"), (rhf, "get_hcore")),
    ):
        assert np.abs(mf.Gradients().kernel().sum(0)).max() < 1e-3


def test_against_finite_differences_of_our_own_energy():
    mol = make(BENT, "6-31g*", **CATION)
    mf = apply(scf.UHF(mol), threshold=1e-13).run(conv_tol=1e-13)
    direction, scanner = np.random.default_rng(0).normal(size=(3, 3)), mf.as_scanner()
    ahead, behind = (
        scanner(mol.set_geom_(mol.atom_coords() + x * direction, unit="bohr", inplace=False))
        for x in (1e-4, -1e-4)
    )
    assert np.vdot(mf.Gradients().kernel(), direction) == pytest.approx(
        (ahead - behind) / 2e-4, abs=1e-6
    )


def test_a_scripts_own_parts_are_honoured():
    def halved(gradients):
        plain = gradients.get_veff
        return gradients.set(get_veff=lambda *args: plain(*args) / 2)

    def pushed(gradients):
        return gradients.set(extra_force=lambda atom, _: np.array([atom, 0, 0.5]))

    class Own(dft.numint.NumInt):
        def eval_xc_eff(self, *args, **kwargs):
            return [x if x is None else 0.9 * x for x in super().eval_xc_eff(*args, **kwargs)]

    agree(apply(scf.RHF(make(BENT))), halved, lambda: barred(""))
    agree(apply(scf.RHF(make(BENT))), pushed)
    agree(apply(ks(dft.RKS, "pbe").set(_numint=Own())), bar=lambda: barred(""))


def test_mp2_and_tddft_gradients_keep_working():
    def gradients(wrap):
        mp2 = wrap(scf.RHF(make(BENT))).run(conv_tol=1e-11).MP2().run()
        tda = wrap(ks(dft.RKS, "b3lyp")).run(conv_tol=1e-11).TDA().run(conv_tol=1e-7)
        return mp2.nuc_grad_method().kernel(), tda.nuc_grad_method().kernel(state=1)

    assert np.abs(np.subtract(gradients(apply), gradients(lambda mf: mf))).max() < 1e-5


def test_scanners_and_the_ase_calculator():
    from ase import Atoms
    from pyscf.pbc.tools.pyscf_ase import PySCF

    def forces(wrap):
        atoms = Atoms("OH2", make(BENT).atom_coords("angstrom"))
        atoms.calc = PySCF(method=wrap(scf.RHF(make()).set(conv_tol=1e-12)))
        return atoms.get_forces(), wrap(
            scf.RHF(make()).set(conv_tol=1e-12)
        ).Gradients().as_scanner()(BENT)[1]

    expected = forces(lambda mf: mf)
    with derivatives_barred():
        assert np.abs(np.subtract(forces(apply), expected)).max() < 2e-5
