"""`coupling`'s rough model for a large closed shell, in a time that grows more gently.

Each cluster of atoms makes its Löwdin functions from its own surroundings. J comes from a very
rough pass of the engine, and only the blocks of functions that overlap are worked on.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from lsfock_gpu.coulomb.potentials import near_coulomb
from lsfock_gpu.integrals.sites import along_widest_axis, ranges
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.dense import product
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.scf import coupling
from lsfock_gpu.terms.hamiltonian import Hamiltonian

_CLUSTER = 40  # atoms, at most
_COULOMB_SHARE = 0.8  # local exchange takes the rest back
_BEARABLE = 0.05  # hartree by which J's noise may narrow a gap
_FINER, _FINEST = 4.0, 200.0  # the cutoff then shrinks by so much at a time, and in all
_BUFFER = 8.0  # bohr around a cluster, beyond which a Löwdin function has next to nothing
_SHIFT, _LEAST = 0.01, 3e-3  # of the overlap's eigenvalues; of an element that the root keeps
_COLUMNS = 128  # in a task


class _Cluster(NamedTuple):
    own: np.ndarray  # its functions
    near: np.ndarray  # all that its Löwdin functions overlap
    root: np.ndarray  # [own, near], of the overlap
    paired: np.ndarray  # the functions that have a pair with its own in J


def _clusters_of(atoms: np.ndarray, positions: np.ndarray) -> list[np.ndarray]:
    if len(atoms) <= _CLUSTER:
        return [atoms]
    halves = np.array_split(along_widest_axis(atoms, positions), 2)
    return [cluster for half in halves for cluster in _clusters_of(half, positions)]


class LocalCoupling:
    """How the Fock matrix answers a change in half the density. It never enters a result."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        mol, pool, exchange = hamiltonian.mol, hamiltonian.pool, hamiltonian.exchange
        self.dtype, self.error = coupling.precision(hamiltonian), coupling.relative_error(exchange)
        self._pool, self._times = pool, partial(product, pool)
        self._cutoff = coupling.coulomb_cutoff(hamiltonian)
        self._finest = self._cutoff / _FINEST
        self._source = Source.arrange(mol, 10 * self._cutoff, self._cutoff / 10, pool)
        self._slices, self._positions = mol.aoslice_by_atom()[:, 2:], mol.atom_coords()
        atoms = np.flatnonzero(np.diff(self._slices).ravel())
        around = partial(self._surroundings, hamiltonian.overlap)
        self._clusters = pool.map(around, _clusters_of(atoms, self._positions))
        self._kernel = (
            coupling.exchange_kernel(mol, exchange, self.dtype) if exchange.share else None
        )

    def _surroundings(self, overlap: np.ndarray, atoms: np.ndarray) -> _Cluster:
        """The root is S^-1/2 S, and only the first factor is local.

        An orbital of nearly dependent functions has huge coefficients, which only whole rows of S
        cancel. A local S^1/2 would make it several times too long, and its exchange too strong.
        """
        gaps = cdist(self._positions[atoms], self._positions).min(0)
        first, end = self._slices[
            np.append(atoms, np.setdiff1d(np.flatnonzero(gaps < _BUFFER), atoms))
        ].T
        near, count = ranges(first, end - first), (end - first)[: len(atoms)].sum()
        values, vectors = np.linalg.eigh(overlap[np.ix_(near, near)])
        root = (vectors[:count] / np.sqrt(values + _SHIFT)) @ vectors.T @ overlap[near]
        kept = np.flatnonzero(np.abs(root).max(0) > _LEAST)
        sites, pairs = self._source.sites, self._source.pairs
        site_of = np.repeat(np.arange(len(sites.size)), sites.size)[np.argsort(sites.functions)]
        is_own = np.isin(np.arange(len(sites.size)), site_of[near[:count]])
        partners = np.append(pairs.a[is_own[pairs.b]], pairs.b[is_own[pairs.a]])
        return _Cluster(
            near[:count],
            kept,
            root[:, kept].astype(self.dtype),
            np.flatnonzero(np.isin(site_of, partners)),
        )

    def _by_rows(self, rows: Callable[[_Cluster], np.ndarray], columns: int) -> np.ndarray:
        """The matrix of which each cluster has these `rows`."""
        found = np.empty((self._slices[-1, 1], columns), self.dtype)
        self._pool.map(lambda x: found.__setitem__(x.own, rows(x)), self._clusters)
        return found

    def in_lowdin(self, coefficients: np.ndarray) -> np.ndarray:
        return self._by_rows(lambda x: x.root @ coefficients[x.near], coefficients.shape[1])

    def from_lowdin(self, felt: np.ndarray) -> np.ndarray:
        """By the root's transpose, as it is not quite symmetric."""
        found = np.empty_like(felt)

        def fill(first: int) -> None:
            given = felt[:, first : first + _COLUMNS]
            total = np.zeros(given.shape, self.dtype)
            for x in self._clusters:
                total[x.near] += x.root.T @ given[x.own]
            found[:, first : first + _COLUMNS] = total

        self._pool.map(fill, range(0, felt.shape[1], _COLUMNS))
        return found

    def spaces(self, filled: np.ndarray, empty: np.ndarray) -> coupling.Spaces:
        filled = filled.astype(self.dtype, copy=False)
        return coupling.Spaces(
            filled, empty, None if self._kernel is None else self.in_lowdin(filled)
        )

    def of_turn(self, spaces: coupling.Spaces, turn: np.ndarray) -> np.ndarray:
        """[empty, filled], when the filled orbitals gain `empty @ turn`."""
        gained, filled = self._times(spaces.empty, turn), spaces.occupied

        def rows(x: _Cluster) -> np.ndarray:
            return gained[x.own] @ filled[x.paired].T + filled[x.own] @ gained[x.paired].T

        felt, noise = self._coulomb(rows, filled), _BEARABLE * np.vdot(turn, turn)
        # A true J never lowers the energy. Screening's errors do, where they add up along a chain.
        while np.vdot(gained, felt) < -noise and self._cutoff > self._finest:
            self._cutoff /= _FINER
            felt = self._coulomb(rows, filled)
        if spaces.in_lowdin is not None:
            felt -= self._exchange(
                self._times(self.in_lowdin(gained), spaces.in_lowdin.T), spaces.in_lowdin
            )
        return self._times(spaces.empty.T, felt)

    def of_change(self, spaces: coupling.Spaces, change: np.ndarray) -> np.ndarray:
        """Likewise, of any change."""
        felt = self._coulomb(lambda x: change[np.ix_(x.own, x.paired)], spaces.occupied)
        if spaces.in_lowdin is not None:
            half = self.in_lowdin(np.ascontiguousarray(self.in_lowdin(change).T))
            felt -= self._exchange(half, spaces.in_lowdin) / 2
        return self._times(spaces.empty.T, felt)

    def _coulomb(self, rows: Callable[[_Cluster], np.ndarray], filled: np.ndarray) -> np.ndarray:
        """J @ filled, from each cluster's rows of the change."""
        change = np.zeros((1, len(filled), len(filled)))

        def fill(x: _Cluster) -> float:
            change[0][np.ix_(x.own, x.paired)] = own = rows(x)
            return float(np.abs(own).max())

        cutoff = self._cutoff * (max(self._pool.map(fill, self._clusters)) or 1.0)
        (half,) = near_coulomb(Member(0, 1, self._pool), self._source, change, cutoff, np.inf)

        def felt(x: _Cluster) -> np.ndarray:
            own = half[np.ix_(x.own, x.paired)] + half[np.ix_(x.paired, x.own)].T
            return (4 * _COULOMB_SHARE * own).astype(self.dtype) @ filled[x.paired]

        return self._by_rows(felt, filled.shape[1])

    def _exchange(self, half: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """K @ filled, of half + half^T. Both are given in Löwdin's functions."""
        exchange, kernel = np.empty_like(half), self._kernel
        assert kernel is not None

        def mirror(first: int, end: int) -> None:
            np.add(half[first:end], half[:, first:end].T, out=exchange[first:end])
            exchange[first:end] *= kernel[first:end]

        self._pool.in_strips(len(half), mirror)
        return self.from_lowdin(self._times(exchange, filled))
