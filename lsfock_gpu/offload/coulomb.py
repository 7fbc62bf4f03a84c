"""The J engine on the card: from a density to charges, their potentials, and a matrix again."""

from itertools import pairwise, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lsfock_gpu.coulomb.fitting import Clouds
from lsfock_gpu.coulomb.hermite_form import Charges, Layout
from lsfock_gpu.gradients.coulomb import NO_MATRIX, gradient_of_potentials
from lsfock_gpu.integrals.hermite import hermite_count, self_repulsion
from lsfock_gpu.integrals.pairs import PairSlopes
from lsfock_gpu.integrals.primitive_coulomb import COUNTS, SPREAD, STRENGTH
from lsfock_gpu.integrals.sites import ranges, starts_of
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.offload.engine import REALS, Engine, centres_of
from lsfock_gpu.offload.pairs import CardPairs, far_bits, layout_programs, narrowed
from lsfock_gpu.offload.programs import Program, of_class, of_classes, records
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.simd.values import WIDTH

if TYPE_CHECKING:
    from lsfock_gpu.gpu.work import Work

_TO_CHARGES, _TO_MATRICES = (Program("hermite_form.cu", x) for x in ("to_charges", "to_matrices"))
_LAUNCH_WORK = (
    2e11  # a warp's instructions, if nothing is screened: a card with a display is watched
)
_TASKS_PER_WARP = 4
_ALONE = {"far": None, "far_bytes": 0}


def coulomb_programs(bra: int, ket: int, raised: int = 0) -> list[Program]:
    """Up to these orders."""
    return [*layout_programs(), _TO_CHARGES, *of_classes("potentials", bra, ket, raised)]


class _Groups:
    """Clouds in groups of up to 32 of one order and batch, alike in strength."""

    def __init__(
        self,
        work: "Work",
        primitives: np.ndarray,
        orders: np.ndarray,
        batches: np.ndarray,
        least_spreads: np.ndarray,
        centres: dict[str, Any],
    ) -> None:
        strengths, self.orders, self.centres = primitives[:, STRENGTH], orders, centres
        ranked = np.lexsort((-strengths, batches, orders))
        keys = (orders * (batches.max() + 1) + batches)[ranked]
        counts = np.unique(keys, return_counts=True)[1]
        places = ranges(WIDTH * starts_of(-(-counts // WIDTH))[:-1], counts)
        members = np.full(places[-1] // WIDTH * WIDTH + WIDTH, -1)
        members[places] = ranked
        self._ranked, self._firsts = ranked, np.flatnonzero(places % WIDTH == 0)
        self.group_of, leaders = np.empty_like(ranked), members[::WIDTH]
        self.group_of[ranked], self.count = places // WIDTH, len(leaders)
        self.starts = starts_of(np.bincount(orders[leaders]))  # of each order's groups
        groups = records(
            "potentials.cu",
            "Group",
            batch=batches[leaders],
            strength=strengths[leaders],
            least_spread=-self.largest(-least_spreads),
        )
        self.record = {
            "strengths": work.upload(strengths, np.float32),
            "least_spreads": work.upload(least_spreads, np.float32),
            "groups": work.upload(groups),
            "members": work.upload(members, np.int32),
        }

    def largest(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values[self._ranked], self._firsts)


class _Side(NamedTuple):
    groups: _Groups
    first: Any  # of each cloud's numbers
    norms: Any
    group_norms: Any

    def record(self, real: str, first: int, end: int) -> dict[str, Any]:
        own = {"first": self.first, "norms": self.norms, "group_norms": self.group_norms}
        bounds = {"first_group": first, "end_group": end}
        return self.groups.record | own | bounds | {"centres": self.groups.centres[real]}


class _PairClouds:
    """A source's primitive pairs, with their numbers as in a `Layout`."""

    def __init__(self, work: "Work", source: Source) -> None:
        self._pairs = pairs = CardPairs.of(work, source)
        primitives, tables, of = source.pairs.primitives, source.tables, pairs.pair_of
        least = np.where(np.isinf(tables.least_spread[of]), -np.inf, primitives[:, SPREAD])
        given = primitives, pairs.orders[of], tables.pair_batch[of], least, pairs.centres
        self._groups = _Groups(work, *given)
        firsts = [starts_of(COUNTS[self._groups.orders + raised]) for raised in (0, 1)]
        self.firsts, self.sizes = [*map(work.upload, firsts)], [int(x[-1]) for x in firsts]
        repulsion = self_repulsion(int(pairs.orders.max()))
        self._charging = {
            "centres": pairs.centres["double"],
            "pair_of": work.upload(of, np.int32),
            "group_of": work.upload(self._groups.group_of, np.int32),
            "repulsion": work.upload(repulsion),
            "primitives": len(of),
            "repulsion_columns": len(repulsion),
        }

    @classmethod
    def of(cls, work: "Work", source: Source) -> "_PairClouds":
        return work.card.kept(source.sites, cls, lambda: cls(work, source))

    def _form(self, matrices: Any, numbers: Any, stack: int) -> dict[str, Any]:
        own = {"pairs": self._pairs.record, "values": self._pairs.values, "first": self.firsts[0]}
        return own | {"matrices": matrices, "numbers": numbers, "stack": stack}

    def uncharged(self, work: "Work") -> _Side:
        counts = len(self._groups.orders), self._groups.count
        return _Side(self._groups, self.firsts[0], *(work.zeros(n, np.float32) for n in counts))

    def charged(self, work: "Work", dms: np.ndarray) -> tuple[_Side, Any]:
        side, charges = self.uncharged(work), work.zeros(len(dms) * self.sizes[0], np.float64)
        job = {
            "form": self._form(work.upload(dms, np.float64), charges, len(dms)),
            "norms": side.norms,
            "group_norms": side.group_norms,
        }
        work.launch_threads(_TO_CHARGES, len(self._groups.orders), self._charging | job)
        return side, charges

    def halves(self, work: "Work", potentials: Any, stack: int) -> np.ndarray:
        size = self._pairs.record["size"]
        halves = work.zeros(stack * size**2, np.float64)
        job = self._form(halves, potentials, stack)
        work.launch_threads(_TO_MATRICES, len(self._pairs.orders), job)
        return work.download(halves, (stack, size, size))


def _other_clouds(work: "Work", clouds: Clouds, norms: np.ndarray) -> _Side:
    centres = {real: work.upload(centres_of(clouds.records, real)) for real in REALS}
    given = clouds.records, clouds.order, np.zeros_like(clouds.order), clouds.records[:, SPREAD]
    groups = _Groups(work, *given, centres)
    both = (work.upload(x, np.float32) for x in (norms, groups.largest(norms)))
    return _Side(groups, work.upload(clouds.first, np.int64), *both)


class _Meeting(NamedTuple):
    """A term counts if it reaches `cutoff` in a matrix, or `energy` in the energy."""

    member: Member
    omega: float
    cutoff: float
    energy: float = np.inf
    matrices: int = 1
    raised: int = 0
    far: dict[str, Any] = _ALONE

    def potentials(self, work: "Work", bras: _Side, size: int, kets: _Side, charges: Any) -> Any:
        """This rank's part. The bras have `size` numbers for each matrix."""
        engine, out = Engine(work, self.omega), work.zeros(self.matrices * size, np.float64)
        of_real = {"double": charges, "float": narrowed(work, charges, charges.size // 8)}
        common = self.far | {
            "potentials": out,
            "matrices": self.matrices,
            "cutoff": self.cutoff,
            "of_energy": self.cutoff / self.energy,
        }
        of_bras, of_kets = (enumerate(pairwise(x.groups.starts.tolist())) for x in (bras, kets))
        for (bra, (first, end)), (ket, others) in product(of_bras, of_kets):
            if not (count := others[1] - others[0]):
                continue
            rank, ranks, felt = self.member.rank, self.member.size, hermite_count(bra + self.raised)
            first, end = (first + (end - first) * n // ranks for n in (rank, rank + 1))
            each = self.matrices * count * WIDTH * (100 + felt * hermite_count(ket))
            for start in range(first, end, step := max(int(_LAUNCH_WORK / each), 1)):
                tasks = self.matrices * ((stop := min(start + step, end)) - start)
                slices = min(-(-_TASKS_PER_WARP * work.card.warps // tasks), count)
                for real in REALS:
                    program = of_class("potentials", real, bra, ket, self.raised)
                    rows = felt * 8 // program.dtype.itemsize  # of the sums in double precision
                    given = program, bra + self.raised, ket, rows, tasks * slices
                    own, shape, shared = engine.plan(*given)
                    job = {
                        "engine": own,
                        "bras": bras.record(real, start, stop),
                        "kets": kets.record(real, *others),
                        "charges": of_real[real],
                        "slices": slices,
                    }
                    work.launch(program, *shape, common | job, shared)
        return out


def near_coulomb(
    work: "Work", member: Member, source: Source, dms: np.ndarray, cutoff: float, energy: float
) -> np.ndarray:
    clouds, far = _PairClouds.of(work, source), far_bits(work, source)
    meeting = _Meeting(member, source.tables.omega, cutoff, energy, len(dms), 0, far)
    side, charges = clouds.charged(work, dms)
    potentials = meeting.potentials(work, side, clouds.sizes[0], side, charges)
    return clouds.halves(work, potentials, len(dms))


def coulomb_forces(
    work: "Work", member: Member, source: Source, slopes: PairSlopes, dm: np.ndarray, cutoff: float
) -> np.ndarray:
    clouds = _PairClouds.of(work, source)
    side, charges = clouds.charged(work, dm[None])
    meeting = _Meeting(member, source.tables.omega, NO_MATRIX, cutoff, raised=1)
    bras = side._replace(first=clouds.firsts[1])
    potentials = meeting.potentials(work, bras, clouds.sizes[1], side, charges)
    on_host = Charges.zeros(source, Layout.of(source, 1))
    on_host = on_host._replace(values=work.download(charges, clouds.sizes[0]))
    felt = work.download(potentials, clouds.sizes[1])
    return gradient_of_potentials(member, source, slopes, dm, on_host, felt)


def potentials_at_clouds(
    work: "Work", member: Member, source: Source, clouds: Clouds, dm: np.ndarray, cutoff: float
) -> np.ndarray:
    bras, size = _other_clouds(work, clouds, np.zeros(clouds.number)), int(clouds.first[-1])
    kets = _PairClouds.of(work, source).charged(work, dm[None])
    found = _Meeting(member, source.tables.omega, cutoff).potentials(work, bras, size, *kets)
    return work.download(found, size)


def matrix_of_clouds(
    work: "Work",
    member: Member,
    source: Source,
    clouds: Clouds,
    fitted: tuple[np.ndarray, np.ndarray],
    cutoff: float,
) -> np.ndarray:
    pairs, meeting = _PairClouds.of(work, source), _Meeting(member, source.tables.omega, cutoff)
    kets = _other_clouds(work, clouds, fitted[1]), work.upload(fitted[0], np.float64)
    found = meeting.potentials(work, pairs.uncharged(work), pairs.sizes[0], *kets)
    return pairs.halves(work, found, 1)
