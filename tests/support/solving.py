"""Our own objects, from PySCF's."""

from lsfock_gpu import apply
from lsfock_gpu.adapter import translation


def hamiltonian_of(plain, **options):
    mf = apply(plain, **options)
    return translation.prepare(mf, mf.lsfock_stores(mf.mol), None)[0]


def as_ours(solved, **options):
    """The Hamiltonian and the solution."""
    return hamiltonian_of(solved, **options), translation.solution_of(apply(solved))
