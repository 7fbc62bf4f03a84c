"""A kept store's plan, slabs and manifest, for the ranks that share its folder."""

import os
import socket
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from lsfock_gpu.errors import DamageError
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.slabs.factory import SlabFactory
from lsfock_gpu.slabs.plan import Plan
from lsfock_gpu.slabs.specification import StoreSpecification, identify
from lsfock_gpu.store import arrays
from lsfock_gpu.store.files import SlabFiles, slab_numbers
from lsfock_gpu.store.folder import PLAN, KeptStore, folder_bytes
from lsfock_gpu.store.manifest import Manifest
from lsfock_gpu.store.slab import Header


class KeptFolder:
    """Locked against other jobs from the start. Constructing one is collective."""

    def __init__(
        self,
        path: Path,
        wanted: StoreSpecification,
        overwrite: bool,
        ranks: Ranks,
        reporter: Reporter,
    ) -> None:
        self._identity = replace(identify(wanted.mol, wanted.threshold), far_field=wanted.far_field)
        with ranks.together():
            self.store = KeptStore(path, self._identity, reporter)
        try:
            # Ranks cannot tell from a path whether they share a folder, but from who has its lock.
            token, leader = ranks.broadcast(os.urandom(8).hex()), ranks.rank
            for turn in range(ranks.size):
                with ranks.together():
                    if turn == ranks.rank:
                        leader = self.store.open(overwrite, token, ranks.rank)
            with ranks.together():
                self.plan = self._read_plan(wanted)
        except BaseException:
            self.store.close()
            raise
        self.users = [rank for rank, its in enumerate(ranks.gather(leader)) if its == leader]
        self.leads = self.users[0] == ranks.rank  # this rank looks after the manifest and plan
        views = ranks.gather((socket.gethostname(), path))
        self._counts_bytes = self.leads and views.index(views[ranks.rank]) == ranks.rank

    def counted_bytes(self) -> int:
        """The folder's size for one of the ranks that use it, and 0 for the others."""
        return folder_bytes(self.store.folder) if self._counts_bytes else 0

    def _read_plan(self, wanted: StoreSpecification) -> Plan | None:
        store = self.store
        if not store.folder.joinpath(PLAN).exists():
            if store.manifest and store.manifest.kept is not None:
                store.damage.append(f"{PLAN} is missing")
            return None
        try:
            plan = Plan(**arrays.read_arrays(store.folder / PLAN))
            if store.manifest and store.manifest.plan != plan.digest:
                raise DamageError(f"{PLAN} belongs to another store")
            if not plan.fits(wanted.sites):
                raise DamageError(f"{PLAN} does not fit the molecule")
        except (DamageError, TypeError) as error:
            store.damage.append(str(error))
            return None
        # Without a manifest, nothing says which geometry the plan was made for.
        return plan if store.manifest else None

    def scan(self, files: SlabFiles, factory: SlabFactory) -> tuple[dict[int, Header], list[str]]:
        """The sound slabs in the folder, and for its leader what is wrong with the rest."""
        store, panels = self.store, factory.panels.of_slab
        found, damage = {}, list(store.damage)
        expected = store.manifest.expected() if store.manifest else set()
        for number in sorted(expected.union(slab_numbers(files.folder))):
            try:
                header = files.header(number)
                if (
                    number >= len(panels)
                    or header.panels != panels[number].stop - panels[number].start
                ):
                    raise DamageError("it does not fit the plan")
                found[number] = header
            except DamageError as error:
                damage.append(f"slab {number}: {error}")
                if store.writable and self.leads:
                    with suppress(OSError):
                        files.path(number).unlink()
        return found, damage * self.leads

    def record(self, plan: Plan, finished: list[list[int]] | None = None) -> None:
        """Write the plan and the manifest, with the runs of slabs that are `finished` if known.

        Raises OSError if the disk refuses.
        """
        if not self.leads:
            return
        manifest = self.store.manifest
        if not manifest or manifest.plan != plan.digest:
            identity = replace(self._identity, far_field=plan.far is not None)
            manifest = Manifest(identity, plan.digest, len(plan), plan.domains)
        if finished is not None:
            manifest = replace(manifest, kept=finished)
        recorded = self.plan is not None and self.plan.digest == plan.digest
        self.store.record(manifest, None if recorded else arrays.to_bytes(plan.arrays(), True))
        self.plan = plan
