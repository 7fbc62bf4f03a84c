"""The energy's sums, on matrices as large in size and value as a protein's."""

import math

import numpy as np
import pytest
from pyscf import gto, lib
from pyscf.dft import rks, roks, uks
from pyscf.scf import hf, rohf, uhf

import lsfock_gpu

SIZE = 1500


def symmetric(rng, diagonal):
    noise = rng.normal(size=(SIZE, SIZE)) * 1e-3
    return noise + noise.T + np.diag(diagonal * rng.uniform(0.5, 1.5, SIZE))


def exact_trace(matrix, dm):
    return math.fsum((matrix * dm).sum(-1, dtype=np.longdouble).ravel())


def hydrogen():
    return gto.M(atom="H 0 0 0; H 0 0 0.74", verbose=0)


@pytest.mark.parametrize("kind", [hf.RHF, uhf.UHF, rohf.ROHF, rks.RKS, uks.UKS, roks.ROKS])
def test_rounding_stays_far_below_the_convergence_tolerance(kind):
    plain, rng = kind(hydrogen()), np.random.default_rng(0)
    solvers, errors = (lsfock_gpu.apply(plain), plain), []
    core, coulomb = symmetric(rng, -250), symmetric(rng, 240)
    for _ in range(4):
        total = symmetric(rng, 1)
        dm = total if kind in (hf.RHF, rks.RKS) else np.array([total / 2, total / 2])
        potential = np.broadcast_to(coulomb, dm.shape).copy()
        if issubclass(kind, rks.KohnShamDFT):
            ecoul = np.einsum("ij,ji", total, coulomb) / 2
            potential = lib.tag_array(potential, vj=coulomb, ecoul=ecoul, exc=0.0)
        two_electron = exact_trace(coulomb, total) / 2
        exact = exact_trace(core, total) + two_electron, two_electron
        errors.append([np.subtract(mf.energy_elec(dm, core, potential), exact) for mf in solvers])
    ours, theirs = np.abs(errors).max((0, 2))
    assert ours < 1e-10 < theirs


def test_a_solver_with_its_own_energy_keeps_it():
    class Scaled(hf.RHF):
        def energy_elec(self, dm=None, h1e=None, vhf=None):
            return super().energy_elec(dm, 0.9 * h1e, 0.5 * vhf)

    plain = Scaled(hydrogen())
    dm = plain.get_init_guess()
    given = dm, plain.get_hcore(), plain.get_veff(dm=dm)
    assert lsfock_gpu.apply(plain).energy_elec(*given) == plain.energy_elec(*given)
