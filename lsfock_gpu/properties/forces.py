"""The gradient of a solution's energy."""

import numpy as np

from lsfock_gpu.fock.accuracy import shown_if_large
from lsfock_gpu.gradients.electronic import FirstOrder, from_rows
from lsfock_gpu.scf.solution import Solution
from lsfock_gpu.terms.hamiltonian import Hamiltonian


def gradient(hamiltonian: Hamiltonian, solution: Solution) -> np.ndarray:
    """[atom, axis], with a grid that moves. For rank 0, within `lead`."""
    mol, integrals = solution.mol, hamiltonian.integrals
    # A step that is long enough for looser integrals also has strong forces, but less so.
    at = FirstOrder(integrals.team, mol, solution.densities, integrals.plan.needs.looser**0.7)
    orthogonality = from_rows(mol, mol.intor("int1e_ipovlp"), solution.energy_weighted)
    with shown_if_large(integrals.reporter, mol, hamiltonian.pool, "Making the forces"):
        return sum((term.gradient(at) for term in hamiltonian.terms), orthogonality)
