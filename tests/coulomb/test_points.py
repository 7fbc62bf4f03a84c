"""Potentials at points and the matrices of charges on them, against libcint."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf import df, gto

from lsfock_gpu.coulomb.at_points import Points, compact_order
from lsfock_gpu.coulomb.points import PointField
from lsfock_gpu.coulomb.stacks import PointStacks
from lsfock_gpu.gradients.electronic import FirstOrder, from_rows
from lsfock_gpu.runtime.team import Team
from lsfock_gpu.runtime.threads import ThreadPool
from tests.support.molecules import WATER, densities, make

H_SHELL = {"O": [[0, [1.2, 1.0]], [5, [0.9, 1.0]]], "H": [[1, [0.7, 1.0]]]}


@pytest.mark.parametrize("basis", ["aug-cc-pvtz", H_SHELL], ids=["diffuse f", "h"])
@pytest.mark.parametrize("spread", [1e-14, 0.05])
def test_one_density_and_a_stack(basis, spread):
    mol, rng = make(WATER, basis), np.random.default_rng(0)
    positions, charges = rng.normal(size=(601, 3)) * 4, rng.normal(size=(3, 601)) / 30
    clouds = gto.fakemol_for_charges(positions, 1 / spread)
    integrals, dms = df.incore.aux_e2(mol, clouds), densities(mol, 3) / 10
    potentials, matrices = np.einsum("nij,ijp->np", dms, integrals), (integrals @ charges.T).T
    field, points = PointField(mol, 1e-11, ThreadPool(2)), Points(positions, spread)
    assert np.abs(field.potential(dms[0], points) - potentials[0]).max() < 1e-9
    assert np.abs(field.matrix(charges[0], points) - matrices[0]).max() < 1e-9
    for error in (1e-9, 1e-5):
        stacks = PointStacks(field, points, error)
        assert np.abs(stacks.potentials(dms) - potentials).max() < error
        assert np.abs(stacks.matrices(charges) - matrices).max() < error


@given(st.integers(1, 700))
def test_a_compact_order_keeps_a_line_in_runs(count):
    along = np.random.default_rng(count).permutation(count)
    ordered = along[compact_order(np.outer(along, [1.0, 0.2, 0.0]))]
    assert np.array_equal(ordered // 32, np.arange(count) // 32)


@pytest.mark.slow
def test_a_large_molecules_meshes(monkeypatch):
    monkeypatch.setattr("lsfock_gpu.coulomb.points._takes_meshes", lambda *_: True)
    mol, rng, team = make("water:3", "6-31+g*"), np.random.default_rng(0), Team(threads=2)
    positions, charges = rng.normal(size=(300, 3)) * 3, rng.normal(size=300) / 30
    clouds, (dm,) = gto.fakemol_for_charges(positions, 20.0), densities(mol, 1) / 10
    field, points = PointField(mol, 1e-11, team.pool), Points(positions, 0.05)
    integrals = df.incore.aux_e2(mol, clouds)
    assert np.abs(field.potential(dm, points) - np.tensordot(dm, integrals)).max() < 1e-8
    assert np.abs(field.matrix(charges, points) - integrals @ charges).max() < 1e-8
    of_functions, found = FirstOrder(team, mol, dm[None]).among_charges(points, charges)
    by_rows, by_points = (df.incore.aux_e2(mol, clouds, f"int3c2e_ip{n}", comp=3) for n in (1, 2))
    assert np.abs(of_functions - from_rows(mol, by_rows @ charges, dm)).max() < 1e-7
    assert np.abs(found[1:] + np.einsum("xijp,ij->xp", by_points, dm)).max() < 1e-6
