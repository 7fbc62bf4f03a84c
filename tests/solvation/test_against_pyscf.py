"""Our solvent term against PySCF's dense code, part by part and in whole jobs."""

import numpy as np
import pytest
from pyscf import scf
from pyscf.solvent import pcm
from pyscf.solvent.hessian.pcm import analytical_grad_vmat

from lsfock_gpu import apply
from lsfock_gpu.analysis.record import read_record
from lsfock_gpu.gradients.electronic import FirstOrder
from lsfock_gpu.hessians.skeleton import SecondOrder
from lsfock_gpu.molecule.loading import Specification, load_molecule
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.team import Team
from lsfock_gpu.solvation import inverses, layers
from lsfock_gpu.solvation.far_field import FAR_ERROR
from lsfock_gpu.solvation.layers import Layer, Layers
from lsfock_gpu.solvation.surface import Surface
from lsfock_gpu.terms.solvent import Continuum, Solvent
from lsfock_gpu.terms.term import Trial
from tests.cli.test_optimize import saved
from tests.support.commands import run
from tests.support.molecules import WATER, densities, make

RADII = 1.2 * pcm.modified_Bondi
ION = "O 0 0 0.1; H 0.78 0.1 -0.5; H -0.7 0 -0.45; F 0.3 2.2 0.5"
TEAM = Team(threads=2)


def built_in(name, basis="sto-3g"):
    return load_molecule(Specification(name, basis), Reporter())


@pytest.mark.parametrize("dense", [10_000, 0], ids=["factors", "iteration"])
@pytest.mark.parametrize("method", ["C-PCM", "IEF-PCM"])
def test_each_part_of_the_term(method, dense, monkeypatch):
    monkeypatch.setattr(inverses, "DENSE_UP_TO", dense)
    mol = make(ION, "6-31g*", charge=-1)
    dm, theirs = scf.hf.init_guess_by_minao(mol), pcm.PCM(mol).set(method=method, eps=5.0)
    theirs.lebedev_order, dms = 17, np.array([dm])
    ours = Solvent(mol, Continuum(RADII, 110, method == "C-PCM", 5.0, 2.0), TEAM.pool)
    (energy, matrix), found = theirs.kernel(dm), ours.potential(dms)
    assert found.energies["solvent"] == pytest.approx(energy, abs=1e-9)
    assert np.abs(found.matrix - matrix).max() < 1e-8
    assert np.abs(ours.gradient(FirstOrder(TEAM, mol, dms)) - theirs.grad(dm)).max() < 1e-7

    skeleton = ours.hessian(SecondOrder(TEAM, mol, dms, dm, 1.0, True))
    halves = np.zeros((mol.natm, 3, *dms.shape))
    runs = (skeleton.add_matrices(x, halves[x.start : x.stop]) for x in (range(1), range(1, 4)))
    hessian = skeleton.hessian + sum(runs)
    assert np.abs(hessian - theirs.hess(dm).transpose(0, 2, 1, 3)).max() < 3e-6
    matrices = (halves + halves.swapaxes(3, 4))[:, :, 0]
    assert np.abs(matrices - analytical_grad_vmat(theirs, dm)).max() < 1e-5

    changes = densities(mol, 1, 3, symmetric=False) / 10
    for trial, eps in ((Trial(), 5.0), (Trial(vertical=True), 2.0)):
        expected = theirs.set(eps=eps).reset()._B_dot_x(changes[0])
        assert np.abs(ours.response(dms, trial)(changes, 1e-7) - expected).max() < 1e-6


def test_points_of_two_spheres_may_coincide():
    """Each sphere's pole lies where they touch."""
    mol = make(f"He 0 0 0; He 0 0 {2 * RADII[2]}", unit="bohr")
    surface = Surface(mol, RADII, 50)
    assert len(np.unique(surface.positions.round(8), axis=0)) < len(surface)
    own = Layers(surface, TEAM.pool)
    _, expected = pcm.get_D_S(pcm.gen_surface(mol, 50, RADII + 1e-7))
    assert np.abs(own.apply(Layer.SINGLE, np.eye(len(surface))) - expected).max() < 1e-4


def test_the_layers_with_and_without_the_far_field(monkeypatch):
    monkeypatch.setattr(layers, "_FAR_FROM", 0)
    mol = built_in("ala-strand:4")
    surface, (double, single) = (
        Surface(mol, RADII, 110),
        pcm.get_D_S(pcm.gen_surface(mol, 110, RADII), with_D=True),
    )
    own, rng = Layers(surface, TEAM.pool), np.random.default_rng(0)
    assert len(own._far.far.start)
    for count in (1, 2, 13):
        values = (1 + rng.normal(size=(count, len(surface)))) * surface.area
        for layer, matrix in zip(Layer, (single, double, double.T), strict=True):
            expected = values @ matrix.T
            errors = [own.apply(layer, values, x) - expected for x in (0, 3e-6, FAR_ERROR)]
            exact, single_precision, rough = (
                np.linalg.norm(x) / np.linalg.norm(expected) for x in errors
            )
            assert exact < 1e-11 < single_precision < 3e-6 < rough < FAR_ERROR
    potential = np.cos(surface.positions @ [0.2, 0.1, 0.3])[None]
    monkeypatch.setattr(inverses, "DENSE_UP_TO", 0)
    found = inverses.Inverses(surface, TEAM.pool).of_single(potential, 1e-8)
    assert np.abs(found - np.linalg.solve(single, potential[0])).max() < 1e-8


def in_pyscf(mol, model, method):
    mf = mol.HF() if method == "hf" else mol.KS(xc=method)
    if model == "smd":
        return (
            mf.SMD()
            .set(conv_tol=1e-11)
            .run(with_solvent=mf.SMD().with_solvent.set(solvent="water"))
        )
    mf = mf.PCM().set(conv_tol=1e-11)
    mf.with_solvent.set(method={"cpcm": "C-PCM", "iefpcm": "IEF-PCM"}[model], eps=78.355)
    return mf.run()


CASES = {
    "an anion": ("O 0 0 0; H 0.1 0 0.97", "aug-cc-pvdz", {"charge": -1}),
    "an open shell": ("N 0 0 0.1; H 0.8 0.1 -0.5; H -0.8 0 -0.5", "def2-svp", {"spin": 1}),
    "a core potential": ("Cl 0 0 0; H 0.1 0 1.3", "lanl2dz", {"ecp": {"Cl": "lanl2dz"}}),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "model"),
    [
        (x, y)
        for x in CASES
        for y in ("cpcm", "iefpcm", "smd")
        if (x, y) != ("a core potential", "smd")
    ],
)
def test_energies_forces_and_hessians_of_whole_jobs(case, model, tmp_path):
    atoms, basis, settings = CASES[case]
    mol = make(atoms, basis, **settings)
    theirs, words = in_pyscf(mol, model, "hf"), ("--basis", basis, "--charge", mol.charge)
    words += "--solvent", "water", "--solvent-model", model, "--multiplicity", mol.spin + 1
    found = run("run", saved(atoms), *words, "--frequencies", "--hessian", "h.json", "--json").json
    assert found["energy"] == pytest.approx(theirs.e_tot, abs=1e-8)
    assert found["solvent"]["electrostatic"] == pytest.approx(theirs.with_solvent.e, abs=1e-6)
    assert found["solvent"]["other"] == pytest.approx(getattr(theirs.with_solvent, "e_cds", 0.0))
    assert np.abs(found["gradient"] - theirs.Gradients().kernel()).max() < 1e-6
    move, slopes = np.random.default_rng(0).normal(size=(mol.natm, 3)), []
    move *= 1e-3 / np.linalg.norm(move)
    for sign in (1, -1):
        moved = mol.set_geom_(mol.atom_coords() + sign * move, unit="bohr", inplace=False)
        slopes.append(in_pyscf(moved, model, "hf").Gradients().kernel())
    predicted = np.tensordot(read_record(tmp_path / "h.json").hessian, move)
    assert np.abs(predicted - (slopes[0] - slopes[1]) / 2).max() < 2e-5 * 1e-3


@pytest.mark.slow
def test_functions_above_g(tmp_path):
    (tmp_path / "h.nw").write_text(
        "O S\n 30 0.4\n 5 0.7\nO S\n 0.5 1\nO P\n 0.9 1\nO H\n 1 1\nH S\n 0.4 1\n"
    )
    words = saved(WATER), "--basis", "h.nw", "--solvent", "water", "--gradient", "--json"
    found = run("run", *words).json
    theirs = in_pyscf(built_in("in.xyz", "h.nw"), "cpcm", "hf")
    assert found["energy"] == pytest.approx(theirs.e_tot, abs=1e-7)
    assert np.abs(found["gradient"] - theirs.Gradients().kernel()).max() < 1e-6


@pytest.mark.slow
def test_a_script_gets_our_cycles_and_pyscfs_surface(monkeypatch):
    monkeypatch.setattr("lsfock_gpu.adapter.surroundings.solvent.SHORTCUTS_FROM", 0)
    theirs, calls, plain = make().RHF().PCM().run(conv_tol=1e-11), [], pcm.PCM._get_v
    monkeypatch.setattr("lsfock_gpu.adapter.surroundings.solvent.is_patched", lambda *_: False)
    monkeypatch.setattr(pcm.PCM, "_get_v", lambda *x: calls.append(1) or plain(*x))
    ours = apply(make().RHF().PCM()).run()
    assert len(calls) == 1 < ours.cycles
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-8)
    charges = [x.with_solvent._intermediates["q"] for x in (ours, theirs)]
    assert np.abs(np.subtract(*charges)).max() < 1e-7
