"""The Hessian and the derivative matrices of J and of the attraction to the nuclei.

The J engine gives the potential at each primitive pair's Hermite Gaussians, and its derivative by
each atom. Sparse matrices do the rest. Moving a pair as a whole raises its Hermite index, and
moving its sites apart changes its coefficients E.
"""

from collections.abc import Iterator
from functools import cached_property
from operator import methodcaller

import numpy as np
from scipy.sparse import csr_array

from lsfock_gpu.coulomb.at_points import Points, meet_points
from lsfock_gpu.coulomb.cloud_groups import CHARGED, CloudGroups, group_clouds, group_potentials
from lsfock_gpu.coulomb.hermite_form import Layout
from lsfock_gpu.coulomb.mesh.spreading import HermiteClouds
from lsfock_gpu.hessians.movable import Movable
from lsfock_gpu.integrals.hermite import TRIPLES, TWO_AXES, position_of
from lsfock_gpu.integrals.nuclei import Nuclei
from lsfock_gpu.integrals.primitive_coulomb import COUNTS, SPREAD, STRENGTH
from lsfock_gpu.integrals.sites import ranges, starts_of
from lsfock_gpu.runtime.team import Member

_AXES = np.eye(3, dtype=int)
_UP = position_of(TRIPLES[:CHARGED] + _AXES[:, None])  # [axis, hermite]
_RUN = 256  # clouds that are summed in single precision
_POTENTIAL_BYTES = 400 << 20


class Electrostatics:
    """One rank's part. Its arrays have an item for each coefficient E[primitive, term].

    With `owners`, the `nuclei` are other charges that those atoms carry, and J is left out.
    """

    def __init__(
        self,
        member: Member,
        pairs: Movable,
        dm: np.ndarray,
        nuclei: Nuclei,
        cutoff: float,
        owners: np.ndarray | None = None,
    ) -> None:
        self._has_coulomb = owners is None
        self._owners = np.arange(nuclei.number) if owners is None else owners
        source, self._motion = pairs
        self._member, self._source, self._nuclei, self._cutoff = member, source, nuclei, cutoff
        tables, sites, depth = source.tables, source.sites, source.pairs.depth
        self._pair = np.repeat(np.arange(len(depth)), depth)  # of each primitive
        counts, first = source.pairs.terms[self._pair], tables.class_row[tables.pair_class]
        self._primitive = np.repeat(np.arange(len(counts)), counts)
        term, pair = (
            ranges(tables.term_starts[first][self._pair], counts),
            self._pair[self._primitive],
        )
        function_pair = np.repeat(
            np.arange(len(tables.term_starts) - 1), np.diff(tables.term_starts)
        )
        a, b = tables.a[pair], tables.b[pair]
        row, column = np.divmod(function_pair[term] - first[pair], sites.size[b])
        starts = starts_of(sites.size)
        i, j = sites.functions[starts[a] + row], sites.functions[starts[b] + column]
        self._hermite, self._element, self._size = (
            tables.term_hermite[term],
            i * len(dm) + j,
            len(dm),
        )
        self._half = np.where(i == j, 0.5, 1.0)
        self._density = 2 * self._half * dm[i, j]
        self._atoms = sites.atom[a], sites.atom[b]
        self._values, self._share = source.pairs.values, self._motion.share[self._primitive]
        peaks = np.maximum.reduceat(np.abs(self._density), starts_of(counts)[:-1])
        self._strength = peaks * tables.primitives[:, STRENGTH]

    def _starts(self, layout: Layout) -> np.ndarray:
        """Where each coefficient's primitive starts."""
        tables = self._source.tables
        orders = tables.class_order[tables.pair_class[self._pair]]
        return starts_of(COUNTS[orders + layout.raised])[self._primitive]

    def _potentials(self, layout: Layout, clouds: CloudGroups) -> np.ndarray:
        return group_potentials(self._member, self._source, layout, clouds, self._cutoff)

    def _nuclear_clouds(
        self, hermites: np.ndarray, targets: np.ndarray, columns: int
    ) -> CloudGroups:
        """A set for each of these Hermite indices."""
        nuclei, count = self._nuclei, self._nuclei.number * len(hermites)
        places = np.arange(count), np.tile(hermites, nuclei.number)
        charges = csr_array((np.repeat(nuclei.values, len(hermites)), places), (count, CHARGED))
        strength = (1e3 if self._has_coulomb else 1e2) * np.abs(nuclei.values)
        return group_clouds(nuclei.records, strength, charges, self._owners, targets, columns)

    @cached_property
    def _felt(self) -> tuple[np.ndarray, np.ndarray]:
        """The whole potential, two orders up, and where each coefficient's primitive starts."""
        layout, target = Layout.of(self._source, 1, 2), np.array([[[0, -1]]])
        clouds = [self._nuclear_clouds(np.zeros(1, int), target.repeat(self._motion.atoms, 0), 1)]
        clouds += [self._electrons(target)] if self._has_coulomb else []
        return np.sum([self._potentials(layout, x)[:, 0] for x in clouds], axis=0), self._starts(
            layout
        )

    def _electrons(self, target: np.ndarray) -> CloudGroups:
        places, count = (self._primitive, self._hermite), len(self._strength)
        charges = csr_array((self._density * self._values, places), (count, CHARGED))
        group = np.argsort(np.argsort(-self._strength)) // _RUN
        records, targets = self._source.tables.primitives, target.repeat(group.max() + 1, 0)
        return group_clouds(records, self._strength, charges, group, targets, 1)

    def own_pairs(self) -> np.ndarray:
        """The Hessian's terms from moving both sites of one pair."""
        (potential, starts), motion, h = self._felt, self._motion, self._hermite
        s, atoms = self._share, motion.atoms
        place, half = self._atoms[0] * atoms + self._atoms[1], np.zeros((atoms, 3, atoms, 3))
        density = self._density * (self._atoms[0] != self._atoms[1])
        plain, raised = potential[starts + h], potential[starts + _UP[:, h]]
        for x, y in np.ndindex(3, 3):
            twice = potential[starts + _UP[x, _UP[y, h]]]
            terms = s * ((1 - s) * self._values * twice - motion.slopes[:, x] * raised[y])
            terms += (1 - s) * motion.slopes[:, y] * raised[x]
            terms -= motion.curvatures[:, TWO_AXES[x, y]] * plain
            half[:, x, :, y] = np.bincount(place, density * terms, atoms**2).reshape(atoms, atoms)
        return half + half.transpose(2, 3, 0, 1)

    def _moves(self) -> list[tuple[int, int, np.ndarray, np.ndarray]]:
        """Whether site b moves alone, the axis, and the Hermite indices and values of dE."""
        h, apart, found = self._hermite, self._atoms[0] != self._atoms[1], []
        for axis in range(3):
            found += [
                (0, axis, _UP[axis, h], self._values),
                (1, axis, _UP[axis, h], self._values * self._share * apart),
                (1, axis, h, self._motion.slopes[:, axis]),
            ]
        return found

    @cached_property
    def _moved_charges(self) -> tuple[csr_array, csr_array]:
        """As clouds' sets, and as [(atom, axis), place one order up]."""
        count, layout = len(self._strength), Layout.of(self._source, 1, 1)
        starts, shape = self._starts(layout), (3 * self._motion.atoms, layout.size)
        sets, by_atom = csr_array((6 * count, CHARGED)), csr_array(shape)
        for alone, axis, h, values in self._moves():
            charges = self._density * values
            sets += csr_array((charges, (6 * self._primitive + 3 * alone + axis, h)), sets.shape)
            for atom, sign in zip(self._atoms, (-1, 1) if alone else (1,), strict=False):
                by_atom += csr_array((sign * charges, (3 * atom + axis, starts + h)), shape)
        return sets, by_atom

    def _moved_clouds(self, atoms: range) -> Iterator[tuple[bool, CloudGroups]]:
        """Whether they are the nuclei's, and clouds with a column for each atom and axis."""
        tables, site_atom, count = self._source.tables, self._motion.site_atom, self._motion.atoms
        columns = np.full((count + 1, 3), -1)
        columns[atoms] = np.arange(3 * len(atoms)).reshape(-1, 3)
        if np.isin(self._owners, atoms).any():
            targets = np.dstack([columns[:-1], np.full((count, 3), -1)])
            yield True, self._nuclear_clouds(np.arange(1, 4), targets, 3 * len(atoms))
        if not self._has_coulomb:
            return
        keys, group = np.unique(
            site_atom[tables.a] * count + site_atom[tables.b], return_inverse=True
        )
        c, d = np.divmod(keys, count)
        gains = np.hstack([columns[c], columns[np.where(c == d, -1, d)]])
        losses = np.hstack([np.full((len(c), 3), -1), columns[np.where(c == d, -1, c)]])
        steepness = np.maximum(tables.primitives[:, SPREAD] ** -0.5, 1)
        given = self._strength * steepness, self._moved_charges[0], group[self._pair]
        targets = np.dstack([gains, losses])
        yield False, group_clouds(tables.primitives, *given, targets, 3 * len(atoms))

    def slopes_at(self, points: Points) -> np.ndarray:
        """[atom, axis, point]: the electrons' potential, taken as positive, by moving functions."""
        source, layout, by_atom = (
            self._source,
            Layout.of(self._source, 1, 1),
            self._moved_charges[1],
        )
        records, orders = source.tables.primitives, source.tables.class_order
        orders = orders[source.tables.pair_class[self._pair]] + 1
        starts, found = starts_of(COUNTS[orders])[:-1], np.empty((by_atom.shape[0], len(points)))
        sizes = self._strength * np.maximum(records[:, SPREAD] ** -0.5, 1) / self._cutoff
        for n in range(len(found)):
            charges = np.zeros(layout.size)
            own = slice(*by_atom.indptr[n : n + 2])
            charges[by_atom.indices[own]] = by_atom.data[own]
            clouds = HermiteClouds(records, orders, starts, starts, 0, charges, np.zeros(1))
            is_moved = np.logical_or.reduceat(charges != 0, starts)
            found[n] = meet_points(self._member.pool, clouds, sizes * is_moved, points, None, 0)[0]
        return found.reshape(-1, 3, len(points))

    def _add_moved_functions(self, atoms: range, halves: np.ndarray) -> None:
        (potential, starts), flat = self._felt, halves.reshape(len(atoms), 3, -1)
        for alone, axis, h, values in self._moves():
            terms = self._half * values * potential[starts + h]
            for atom, sign in zip(self._atoms, (-1, 1) if alone else (1,), strict=False):
                ours = np.flatnonzero((atom >= atoms.start) & (atom < atoms.stop))
                place = ((atom[ours] - atoms.start) * 3 + axis) * flat.shape[2] + self._element[
                    ours
                ]
                np.add.at(flat.reshape(-1), place, sign * terms[ours])

    def derivatives(self, atoms: range) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian's terms from moving one of these atoms' charges in another's potential, and
        the halves [atom, axis, N, N] of their derivative matrices."""
        layout, size, pool = (
            Layout.of(self._source, 1, 1),
            3 * self._motion.atoms,
            self._member.pool,
        )
        hessian, halves = np.zeros((size, size)), np.zeros((len(atoms), 3, self._size, self._size))
        places = self._element, self._starts(layout) + self._hermite
        expansion = csr_array((self._half * self._values, places), (self._size**2, layout.size))
        most, charges = max(_POTENTIAL_BYTES // (24 * layout.size), 1), self._moved_charges[1]
        for first in range(0, len(atoms), most):
            some, flat = atoms[first : first + most], halves[first : first + most]
            own, flat = slice(3 * some.start, 3 * some.stop), flat.reshape(3 * len(some), -1)
            for is_nuclear, clouds in self._moved_clouds(some):
                times = methodcaller("dot", self._potentials(layout, clouds))
                felt, matrices = pool.map(times, (charges, expansion))
                hessian[:, own] += felt
                hessian[own] += felt.T * is_nuclear
                flat += matrices.T
        self._add_moved_functions(atoms, halves)
        return hessian.reshape(size // 3, 3, -1, 3), halves
