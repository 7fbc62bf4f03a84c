"""A binary tree over the batches, and the pairs of its nodes that make up the far field."""

from typing import NamedTuple

import numpy as np

from lsfock_gpu.farfield.split import SPLIT_ORDER, WIDEST_RATIO, Clouds, allowed_error
from lsfock_gpu.integrals.bounds import enclose
from lsfock_gpu.integrals.sites import along_widest_axis, ranges, starts_of
from lsfock_gpu.simd.control import Cell, break_if, continue_if, either, span, when
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.values import Pointer, Traced, maximum, minimum, select

_PER_DECADE = 5.0  # bohr that weigh as much as a factor of ten in charge: weak nodes merge sooner
_NEGLIGIBLE = 1e-4  # of the allowed error
_STACK = 512


class Tree(NamedTuple):
    """Nodes run level by level from the root. A node's two children are neighbours."""

    members: np.ndarray  # batches, in an order that makes each node's a run
    start: np.ndarray
    end: np.ndarray
    child: np.ndarray  # the first, or 0 for a leaf
    sphere: np.ndarray
    charge: np.ndarray  # the sum over its batches
    levels: np.ndarray  # where each starts

    def over_nodes(self, combine: np.ufunc, of_batches: np.ndarray) -> np.ndarray:
        padded = np.append(of_batches[self.members], 0)
        return combine.reduceat(padded, np.column_stack([self.start, self.end]).ravel())[::2].copy()


def make_tree(clouds: Clouds) -> Tree:
    points = np.column_stack([clouds.sphere[:, :3], _PER_DECADE * np.log10(clouds.charge + 1e-300)])
    members, nodes = np.arange(len(points)), [(0, len(points), 0)]
    children = []
    for start, end, level in nodes:  # grows meanwhile
        children.append(len(nodes) * (end - start > 1))
        if end - start > 1:
            members[start:end] = along_widest_axis(members[start:end], points)
            middle = (start + end) // 2
            nodes += [(start, middle, level + 1), (middle, end, level + 1)]
    first, last, depth = np.array(nodes).T.copy()
    sphere = enclose(clouds.sphere[members[ranges(first, last - first)]], starts_of(last - first))
    levels = starts_of(np.bincount(depth))
    tree = Tree(members, first, last, np.array(children), sphere, np.zeros(0), levels)
    return tree._replace(charge=tree.over_nodes(np.add, clouds.charge))


def _all_far(tree: Traced, far: Traced, row_bytes: Traced, x: Traced, y: Traced) -> Traced:
    every = Cell(1)
    for i in span(tree.start[x], tree.end[x]):
        for j in span(tree.start[y], tree.end[y]):
            a, b = tree.members[i], tree.members[j]
            high, low = maximum(a, b), minimum(a, b)
            every.value &= far[high * row_bytes + (low >> 3)] >> (low & 7)
        break_if(every.value == 0)
    return every.value != 0


@kernel
def _traverse(
    tree: Traced, far: Traced, row_bytes: Traced, allowed: Traced, room: Traced, found: Traced
) -> Traced:
    """Returns the number of pairs, of which `found` takes as many as it has `room` for."""
    stack, top, count = Pointer.local(np.int64, _STACK), Cell(0), Cell(0)

    def push(x: Traced, y: Traced) -> None:
        stack[top.value], stack[top.value + 1] = x, y
        top.value += 2

    push(0, 0)
    for _ in span(1 << 62):
        break_if(top.value == 0)
        top.value -= 2
        x, y = stack[top.value], stack[top.value + 1]
        of_x, of_y, one, other = tree.child[x], tree.child[y], 4 * x, 4 * y
        with when((x == y) & (of_x > 0)):
            for left, right in ((0, 0), (0, 1), (1, 1)):
                push(of_x + left, of_x + right)
        continue_if(x == y)
        dx, dy, dz = (tree.sphere[one + n] - tree.sphere[other + n] for n in range(3))
        distance = (dx * dx + dy * dy + dz * dz).apply("sqrt")
        radii, leaves = tree.sphere[one + 3] + tree.sphere[other + 3], (of_x | of_y) == 0
        size, ratio = tree.charge[x] * tree.charge[y], radii / distance
        continue_if(size < _NEGLIGIBLE * allowed * (distance - radii))
        for _ in range(SPLIT_ORDER + 1):
            size = size * ratio
        with when(leaves | ((ratio < WIDEST_RATIO) & (size < allowed * (distance - radii)))):
            with when(accepted := _all_far(tree, far, row_bytes, x, y)):
                with when(count.value < room):
                    found[2 * count.value], found[2 * count.value + 1] = x, y
                count.value += 1
            continue_if(accepted | leaves)
        larger = select(of_x > 0, tree.sphere[one + 3], -1.0) >= select(
            of_y > 0, tree.sphere[other + 3], -1.0
        )
        for opening_x in either(larger):
            for n in range(2):
                push(of_x + n, y) if opening_x else push(x, of_y + n)
    return count.value


def interactions(tree: Tree, far: np.ndarray, threshold: float) -> np.ndarray:
    """[pair, (target, source)] in order of target. They cover each far pair of batches each way."""
    given, room = (tree, far, far.shape[1], allowed_error(threshold)), 1000 * len(tree.members)
    while (count := _traverse(*given, room, found := np.empty((room, 2), np.int32))) > room:
        room = count
    both = np.concatenate([found[:count], found[:count, ::-1]])
    return both[np.argsort(both[:, 0], kind="stable")]
