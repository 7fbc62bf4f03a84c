"""Open or start a store with the team, share out its slabs, and make those that are missing."""

import os
import socket
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from lsfock_gpu import machine
from lsfock_gpu.errors import DamageError, LsfockError
from lsfock_gpu.fock.budget import Budget, disk_budget, store_place
from lsfock_gpu.fock.forecast import forecast
from lsfock_gpu.fock.plan import Plan
from lsfock_gpu.fock.recipe import Recipe, identify
from lsfock_gpu.fock.shelf import Shelf
from lsfock_gpu.options import Options
from lsfock_gpu.reporting import Reporter
from lsfock_gpu.store import arrays, scratch
from lsfock_gpu.store.files import SlabFiles, slab_numbers
from lsfock_gpu.store.folder import PLAN, KeptStore, folder_bytes
from lsfock_gpu.store.manifest import Manifest, as_runs
from lsfock_gpu.store.slab import Header
from lsfock_gpu.team import Team, share_out
from lsfock_gpu.units import size_text


def for_rank(options: Options, rank: int) -> Options:
    """Put the rank in place of `{rank}` in the folders' names."""
    store, place = (
        path and Path(str(path).replace("{rank}", str(rank)))
        for path in (options.store, options.scratch)
    )
    return replace(options, store=store, scratch=place)


class Storage:
    """The folder behind one process's shelf, kept or temporary. `stock` is collective."""

    def __init__(self, recipe: Recipe, options: Options, team: Team, reporter: Reporter) -> None:
        self._recipe, self._options, self._team, self._reporter = recipe, options, team, reporter
        self._identity = identify(recipe.mol, recipe.threshold)
        self.kept: KeptStore | None = None
        self._scratch: scratch.Scratch | None = None
        self._fellows = [team.rank]  # the ranks that use this same folder
        self._recorded_plan: Plan | None = None
        self._found: set[int] = set()
        self.counts_bytes = True  # unless an earlier rank counts this same folder

    @property
    def leads(self) -> bool:
        """Whether this rank looks after the folder's manifest and plan."""
        return self._fellows[0] == self._team.rank

    @property
    def was_empty(self) -> bool:
        return not self._found

    def open_shelf(self, budget: Budget) -> Shelf:
        team, recipe = self._team, self._recipe
        scratch.clear_abandoned(self._options.scratch or machine.default_scratch())
        if self._options.store:
            self._open_kept(self._options.store)
        self._agree_on_plan()
        plan = recipe.plan
        with team.together():
            files = self._open_files()
            found, damage = self._scan(files) if files and self.kept else ({}, [])
        place = machine.nearest_existing(store_place(self._options))
        disk = socket.gethostname(), place.stat().st_dev
        reachable, disks = zip(*team.gather((set(found), disk)), strict=True)
        owners = share_out(np.column_stack([plan.cost, plan.most_bytes]), list(reachable))

        shelf = Shelf(recipe, self._reporter, np.flatnonzero(owners == team.rank).tolist())
        shelf.on_disk = {n: found[n] for n in shelf.numbers if n in found}
        shelf.nonzero = {n: header.nonzero for n, header in shelf.on_disk.items()}
        shelf.files, shelf.kept, shelf.damage = files, self.kept is not None, damage * self.leads
        shelf.writable = self.kept.writable if self.kept else files is not None
        self._found = set(found)
        if self.kept and self.leads:
            self._record(shelf, old.kept if (old := self._current_manifest()) else None)
        used = folder_bytes(self.kept.folder) // len(self._fellows) if self.kept else 0
        shelf.disk_room = disk_budget(self._options, budget, used, disks.count(disk))
        shelf.cache_room = budget.cache
        return shelf

    def _open_kept(self, folder: Path) -> None:
        team = self._team
        with team.together():
            self.kept = KeptStore(folder, self._identity, self._reporter)
        # Ranks cannot tell from a path whether they share a folder, but from who holds its lock.
        token = team.broadcast(os.urandom(8).hex())
        leader = team.rank
        for turn in range(team.size):
            with team.together():
                if turn == team.rank:
                    leader = self.kept.open(self._options.overwrite, token, team.rank)
        self._fellows = [rank for rank, its in enumerate(team.gather(leader)) if its == leader]
        views = team.gather((socket.gethostname(), folder))
        self.counts_bytes = self.leads and views.index(views[team.rank]) == team.rank

    def _read_plan(self) -> Plan | None:
        if not self.kept or not self.kept.folder.joinpath(PLAN).exists():
            if self.kept and self.kept.manifest and self.kept.manifest.kept is not None:
                self.kept.damage.append(f"{PLAN} is missing")
            return None
        try:
            plan = Plan(**arrays.read_arrays(self.kept.folder / PLAN))
            if self.kept.manifest and self.kept.manifest.plan != plan.digest:
                raise DamageError(f"{PLAN} belongs to another store")
            if not plan.fits(self._recipe.sites):
                raise DamageError(f"{PLAN} does not fit the molecule")
        except (DamageError, TypeError) as error:
            self.kept.damage.append(str(error))
            return None
        # Without a manifest, nothing says which geometry the plan was made for.
        return plan if self.kept.manifest else None

    def _agree_on_plan(self) -> None:
        team = self._team
        with team.together():
            plan = self._recorded_plan = self._read_plan()
        holders = team.gather(plan is not None)
        if not any(holders):
            plan = self._recipe.new_plan(team)
        plan = team.broadcast(plan, holders.index(True) if any(holders) else 0)
        assert plan is not None
        self._recipe.follow(plan)

    def _current_manifest(self) -> Manifest | None:
        """The folder's manifest, unless it is for another plan."""
        manifest = self.kept.manifest if self.kept else None
        return manifest if manifest and manifest.plan == self._recipe.plan.digest else None

    def _open_files(self) -> SlabFiles | None:
        place = store_place(self._options)
        if self._options.disk != 0 and machine.file_system(place) in machine.MEMORY_FILE_SYSTEMS:
            self._reporter.warn(
                f"{place} is in RAM (tmpfs), so a store there takes memory. "
                "Name a folder on an SSD with --scratch or --store."
            )
        if not self.kept:
            if self._options.disk == 0:
                return None
            try:
                self._scratch = scratch.Scratch(place)
            except OSError as error:
                if machine.free_disk(place) > 1 << 20:
                    raise LsfockError(
                        f"cannot make a scratch folder in {place}: {error.strerror}. "
                        "Name another with --scratch."
                    ) from error
                self._reporter.warn(f"{place} is full. Going on without it.")
                return None
            place = self._scratch.folder
        return SlabFiles(place, self._identity.digest, self._recipe.plan.digest)

    def _scan(self, files: SlabFiles) -> tuple[dict[int, Header], list[str]]:
        """The sound slabs in the folder, and what is wrong with the rest."""
        assert self.kept is not None
        found, damage, panels = {}, list(self.kept.damage), self._recipe.panels.of_slab
        expected = self.kept.manifest.expected() if self.kept.manifest else set()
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
                if self.kept.writable and self.leads:
                    with suppress(OSError):
                        files.path(number).unlink()
        return found, damage

    def _record(self, shelf: Shelf, kept: list[list[int]] | None) -> None:
        assert self.kept is not None
        plan = self._recipe.plan
        recorded = self._recorded_plan is not None and self._recorded_plan.digest == plan.digest
        manifest = Manifest(self._identity, plan.digest, len(plan), plan.domains, kept)
        if current := self._current_manifest():  # keep its words for the basis as they are
            manifest = replace(current, kept=kept)
        try:
            self.kept.record(manifest, None if recorded else arrays.to_bytes(plan.arrays(), True))
            self._recorded_plan = plan
        except OSError as error:
            shelf.stop_writing(error)

    def stock(self, shelf: Shelf) -> None:
        with self._team.together():
            shelf.report_damage()
            self._warn_if_short(shelf)
            shelf.fill()
        written = self._team.gather(set(shelf.on_disk))
        if self.kept:
            if self.leads:
                self._record(
                    shelf, as_runs(self._found.union(*(written[n] for n in self._fellows)))
                )
            self.kept.stop_writing()

    def _warn_if_short(self, shelf: Shelf) -> None:
        """The check of `estimate`. The sample is spared if even the upper estimate fits."""
        plan, video = self._recipe.plan, shelf.video.room if shelf.video else 0
        room = shelf.cache_room + shelf.disk_room * shelf.writable + video
        most = plan.most_bytes[shelf.missing()].sum()
        if 0 < room < most:
            size = forecast(self._recipe).store_bytes * most / plan.most_bytes.sum()
            if size > room:
                self._reporter.note(
                    f"The integrals still to be made take about {size_text(size)}, and there is "
                    f"room for {size_text(room)}. The dearest to recompute will be kept."
                )

    def close(self) -> None:
        for folder in (self.kept, self._scratch):
            if folder:
                folder.close()
