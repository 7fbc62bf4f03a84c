"""What a solvent or point charges add to a job's memory and time."""

from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.coulomb.at_points import Points, field_of, point_clouds
from lsfock_gpu.fock.accuracy import is_large
from lsfock_gpu.fock.stages import timed
from lsfock_gpu.jobs.job import Job
from lsfock_gpu.methods.environment import SolventModel
from lsfock_gpu.molecule.point_charges import charges_around
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.solvation.surface import Surface
from lsfock_gpu.terms.embedding import Embedding
from lsfock_gpu.terms.solvent import Solvent

_MATRICES, _POINT_BYTES = 4, 2500  # that an SCF holds; for each point that a sphere has


class _Costs(NamedTuple):
    """In the time that one point takes to feel another."""

    scf: float
    gradient: float
    vector: float  # of a response
    displacement: float


# Of a primitive pair with a point, and of two points in C-PCM and in the other models.
_OF_PAIR = _Costs(scf=3.5, gradient=1.5, vector=0.04, displacement=0.4)
_OF_POINTS = {True: _Costs(4.0, 1.0, 0.03, 0.3), False: _Costs(10.0, 3.0, 0.15, 1.0)}
_OF_FIXED = _Costs(scf=4.0, gradient=7.0, vector=0.0, displacement=0.1)
_AS_MESHES = 12_000  # points, whose cost a large molecule's meshes have


def surroundings_bytes(mol: gto.Mole, solvent: SolventModel | None) -> int:
    if solvent is None:
        return 0
    points = mol.natm * solvent.continuum.per_sphere // 3
    return _MATRICES * 8 * int(mol.nao) ** 2 + _POINT_BYTES * points


def _seconds_per_pair(pool: ThreadPool) -> float:
    positions = np.random.default_rng(0).uniform(0, 30, (3000, 3))
    given = point_clouds(positions, 0.03, np.ones(len(positions))), Points(positions, 0.03)
    return min(timed(lambda: field_of(pool, *given, 0)) for _ in range(3)) / len(positions) ** 2


def surroundings_seconds(
    job: Job, mol: gto.Mole, solvent: SolventModel | None, vectors: int, pool: ThreadPool
) -> float:
    """Of the whole job, whose excited states take so many trial `vectors`."""
    times = np.array([1, job.needs_forces, vectors, 3 * mol.natm * job.frequencies])
    if charges := charges_around(mol):
        own = Embedding(mol, charges, pool)
        pairs = len(own.field.source.pairs.primitives) * len(own.points)
        return float(_seconds_per_pair(pool) * pairs * (times @ _OF_FIXED))
    if solvent is None:
        return 0.0
    radii, per_sphere, is_conductor, *_ = solvent.continuum
    points = len(Surface(mol, radii, per_sphere))
    primitives = len(Solvent(mol, solvent.continuum, pool).field.source.pairs.primitives)
    work = primitives * (min(points, _AS_MESHES) if is_large(mol) else points) * (times @ _OF_PAIR)
    return float(_seconds_per_pair(pool) * (work + points**2 * (times @ _OF_POINTS[is_conductor])))
