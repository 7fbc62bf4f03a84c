"""A kept store: a folder that outlives the run, and that other processes may be using."""

import os
import re
import socket
from contextlib import suppress
from pathlib import Path

from lsfock_gpu.errors import DamageError, InputError, LsfockError
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.spelling import option
from lsfock_gpu.store.files import (
    PARTIAL_NAME,
    SLAB_NAME,
    read_header,
    slab_numbers,
    slab_path,
    write_whole,
)
from lsfock_gpu.store.locks import Lock
from lsfock_gpu.store.manifest import MANIFEST, Identity, Manifest, read_manifest

PLAN = "lsfock-plan.arrays"
DENSITY_NAME = re.compile(r"lsfock-density-[0-9a-f]{16}\.arrays")
ATTENUATED_PREFIX = "lsfock-omega"  # the folders of range-separated stores, within the first
_WRITER = "lsfock-writer.lock"


def own_files(folder: Path) -> list[Path]:
    """The files that are ours, the manifest last. No others are ever touched."""
    names = sorted(os.listdir(folder), key=lambda name: name == MANIFEST)
    patterns = SLAB_NAME, PARTIAL_NAME, DENSITY_NAME
    return [
        folder / name
        for name in names
        if name in (PLAN, MANIFEST) or any(pattern.fullmatch(name) for pattern in patterns)
    ]


def attenuated_stores(folder: Path) -> list[Path]:
    found = folder.glob(f"{ATTENUATED_PREFIX}[+-][0-9]*")
    return sorted(path for path in found if path.is_dir() and not path.is_symlink())


def folder_bytes(folder: Path) -> int:
    total = 0
    with suppress(OSError):
        for path in own_files(folder):
            with suppress(OSError):
                total += path.stat().st_size
    return total


class KeptStore:
    """Holds a shared lock while open, so that nobody overwrites a store in use."""

    def __init__(self, folder: Path, identity: Identity, reporter: Reporter) -> None:
        self.folder, self._identity, self._reporter = folder, identity, reporter
        self.manifest: Manifest | None = None
        self.damage: list[str] = []
        self._writer: Lock | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._in_use = Lock(folder)
        except (FileExistsError, NotADirectoryError) as error:
            raise InputError(f"the store {folder} is not a folder. Name another.") from error
        except OSError as error:
            raise LsfockError(
                f"cannot open the store {folder}: {error.strerror}. Name another folder."
            ) from error
        self.writable = os.access(folder, os.W_OK) and bool(folder.stat().st_mode & 0o222)

    def open(self, overwrite: bool, job: str, rank: int) -> int:
        """Refuse or clear a store of other integrals, and hold off other jobs until `stop_writing`.

        Returns the rank of this job that holds the folder, which may be an earlier one.
        """
        self._differences(overwrite)  # a refusal should neither wait nor leave a lock file
        leader = self._become_writer(job, rank) if self.writable else rank
        if self._differences(overwrite):
            self._clear()
        self._in_use.take(shared=True, wait=True)
        if self._writer:
            for path in own_files(self.folder):
                if PARTIAL_NAME.fullmatch(path.name):
                    path.unlink(missing_ok=True)
        return leader

    def _differences(self, overwrite: bool) -> list[str]:
        self.manifest, self.damage, differences = None, [], []
        try:
            self.manifest = read_manifest(self.folder)
            differences = self.manifest.identity.differences(self._identity)
        except DamageError as error:
            # Every slab names its integrals too.
            for number in slab_numbers(self.folder):
                self.damage = [str(error)]
                with suppress(DamageError):
                    if (
                        read_header(slab_path(self.folder, number))[1].identity
                        != self._identity.digest
                    ):
                        differences = ["geometry, basis or threshold"]
                    break
        if differences and not overwrite:
            raise InputError(
                f"the store {self.folder} was made for another {' and '.join(differences)}. "
                f"Name another folder, or replace it with {option('overwrite', True)}."
            )
        return differences

    def _become_writer(self, job: str, rank: int) -> int:
        try:
            writer = Lock(self.folder / _WRITER, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW)
        except OSError:
            self.writable = False
            return rank
        holder = os.pread(writer.descriptor, 400, 0).decode(errors="replace").split("\n")
        if holder[1:2] == [job]:
            return int(holder[2])
        if not writer.take():
            who = holder[0] or "another process"
            self._reporter.warn(f"waiting for {who}, which is writing {self.folder}.")
            writer.take(wait=True)
        self._writer = writer
        try:
            os.ftruncate(writer.descriptor, 0)
            text = f"process {os.getpid()} on {socket.gethostname()}\n{job}\n{rank}"
            os.write(writer.descriptor, text.encode())
            os.fsync(writer.descriptor)
        except OSError:  # a full disk: the job's other ranks would wait for this one for ever
            self.stop_writing()
        return rank

    def _clear(self) -> None:
        if not self.writable:
            raise LsfockError(
                f"cannot overwrite {self.folder}: it is read-only. Name another folder."
            )
        if not self._in_use.take():
            raise LsfockError(
                f"cannot overwrite {self.folder}: another calculation is reading it. "
                "Wait for that to end, or name another folder."
            )
        for folder in (*attenuated_stores(self.folder), self.folder):
            for path in own_files(folder):
                path.unlink(missing_ok=True)
        self.manifest, self.damage = None, []

    def record(self, manifest: Manifest, plan: bytes | None = None) -> None:
        """Write the manifest and a new plan. Raises OSError if the disk refuses."""
        if self.writable and manifest != self.manifest:
            # Syncing at the end would wait for every slab, and a lost manifest loses none of them.
            write_whole(self.folder / MANIFEST, manifest.to_bytes(), sync=plan is not None)
            self.manifest = manifest
        if self.writable and plan is not None:
            write_whole(self.folder / PLAN, plan, sync=True)

    def stop_writing(self) -> None:
        if self._writer:
            with suppress(OSError):
                os.ftruncate(self._writer.descriptor, 0)
            self._writer.close()
            self._writer = None

    def close(self) -> None:
        self.stop_writing()
        self._in_use.close()
