"""From a molecule to its slabs: the identity, the plan, and making any slab on demand."""

import hashlib
import threading
from collections import Counter
from functools import cached_property
from itertools import chain

import numpy as np
from pyscf import gto

from lsfock_gpu.errors import InputError
from lsfock_gpu.fock.densities import Blocking
from lsfock_gpu.fock.making import TOLERANCE, Maker
from lsfock_gpu.fock.plan import Panels, Plan, cut_into_slabs, make_plan
from lsfock_gpu.integrals.pairs import largest_bound
from lsfock_gpu.integrals.sites import find_sites
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.manifest import Identity
from lsfock_gpu.store.memory import Allocator, page_aligned
from lsfock_gpu.store.slab import Slab
from lsfock_gpu.team import Team
from lsfock_gpu.threads import Crew


def check_molecule(mol: object) -> None:
    if hasattr(type(mol), "lattice_vectors"):
        raise InputError("periodic cells (pyscf.pbc) are not supported. Use a molecular gto.Mole.")
    if not isinstance(mol, gto.MoleBase) or mol.nbas == 0:
        raise InputError("a built PySCF molecule with basis functions is needed, as from gto.M().")
    if not np.isfinite(mol._env).all():
        raise InputError("the molecule's coordinates or basis are not all finite. Correct them.")


def formula(mol: gto.Mole) -> str:
    counts = Counter(mol.atom_pure_symbol(atom) for atom in range(mol.natm))
    order = sorted(counts, key=lambda s: (s != "C", s != "H" or "C" not in counts, s))
    return "".join(f"{s}{counts[s] if counts[s] > 1 else ''}" for s in order)


def identify(mol: gto.Mole, threshold: float) -> Identity:
    basis, text = hashlib.sha256(), {}
    for shell, (atom, *shape) in enumerate(mol._bas.tolist()):
        if tuple(shape) not in text:
            # Normalisation may differ in the last bits from one machine to the next.
            numbers = [*mol.bas_exp(shell), *mol._libcint_ctr_coeff(shell).ravel()]
            text[tuple(shape)] = f"{shape[:3]}" + " ".join(f"{x + 0.0:.10e}" for x in numbers)
        basis.update(f"{atom} {text[tuple(shape)]};".encode())
    coordinates = (mol.atom_coords() + 0.0).astype("<f8")
    return Identity(
        geometry=hashlib.sha256(coordinates.tobytes()).hexdigest()[:32],
        basis=basis.hexdigest()[:32],
        cartesian=bool(mol.cart),
        omega=float(mol.omega or 0),
        threshold=threshold,
        basis_functions=int(mol.nao_nr()),
        formula=formula(mol),
        basis_name=vars(mol).get(
            "basis_name", mol.basis if isinstance(mol.basis, str) else "custom"
        )[:80],
    )


def snapshot(mol: gto.Mole) -> gto.Mole:
    """A copy whose integrals no later edit of `mol` can change."""
    copy = mol.copy(deep=False)
    copy._atm, copy._bas, copy._env = mol._atm.copy(), mol._bas.copy(), mol._env.copy()
    return copy


class Recipe:
    """Unrounded slabs keep about every bit of a double, for one use."""

    def __init__(self, mol: gto.Mole, threshold: float, crew: Crew, rounded: bool = True) -> None:
        self.mol, self.threshold, self.crew = snapshot(mol), threshold, crew
        self.sites = find_sites(self.mol)
        largest = largest_bound(self.sites) ** 2
        self.step = 2 * threshold if rounded else largest * 2.0**-54
        if largest / self.step > fmt.LARGEST_VALUE:
            raise InputError(
                f"this basis has integrals up to {largest:.3g}, which do not fit at threshold "
                f"{threshold:g}. Use {10 ** np.ceil(np.log10(largest / fmt.LARGEST_VALUE)):.0e} or "
                "more."
            )
        self._source: Source | None = None
        self._maker: Maker | None = None
        self._lock = threading.Lock()

    def new_plan(self, team: Team | None = None) -> Plan:
        """Collective. Ranks share the survey, unless their CPUs arrange the pairs differently."""
        team = team or Team()
        with team.together():
            source = Source.arrange(self.mol, self.threshold, TOLERANCE * self.threshold)
        digest = hashlib.sha256(b"".join(x.tobytes() for x in source.arrangement)).digest()
        sharing = team if len(set(team.gather(digest))) == 1 else Team()
        with team.together():
            batches = range(sharing.rank, source.batches, sharing.size)
            slabs = cut_into_slabs(source, self.threshold, self.crew, batches)
        self._source, self.plan = source, make_plan(source, list(chain(*sharing.gather(slabs))))
        return self.plan

    def follow(self, plan: Plan) -> None:
        if self._source is None or plan.digest != self.plan.digest:
            self.plan, self._source = plan, None

    @cached_property
    def panels(self) -> Panels:
        return Panels(self.plan, self.sites)

    @cached_property
    def blocking(self) -> Blocking:
        return Blocking.of_slots(self.sites.function_slots(self.plan.site_slots), self.plan.domains)

    @property
    def maker(self) -> Maker:
        """Set up on first use: a run on a whole store never needs the engine."""
        with self._lock:
            if self._maker is None:
                tolerance = TOLERANCE * self.threshold
                source = self._source or Source.restore(self.mol, self.plan.arrangement, tolerance)
                self._maker = Maker(source, self.threshold, self.step, self.crew)
            return self._maker

    def tiles(self, number: int) -> np.ndarray:
        tiles = self.maker.source.tiles_near(self.plan.batch[number], self.threshold)
        return tiles[(tiles >= self.plan.first_tile[number]) & (tiles < self.plan.end_tile[number])]

    def lanes(self, number: int) -> np.ndarray:
        return self.plan.lanes[self.panels.of_slab[number]]

    def warm_up(self, number: int) -> None:
        """Compile the engine and make this thread's room, so that neither is timed as work."""
        self.maker.make(self.plan.batch[number], np.zeros(0, np.int64), self.lanes(number), False)

    def make(
        self,
        number: int,
        keep: bool = True,
        classes: int = fmt.CLASSES,
        allocate: Allocator = page_aligned,
    ) -> Slab:
        """With fewer than all `classes`, blocks too small to reach those are left out."""
        cutoff = (
            self.step * (2.0 ** (fmt.MOST_WIDTH[classes] - 1) - 1) if classes < fmt.CLASSES else 0.0
        )
        batch = self.plan.batch[number]
        return self.maker.make(
            batch, self.tiles(number), self.lanes(number), keep, cutoff, allocate
        )
