"""The files that a user names. What they held is kept, and one that fails stops no other."""

import os
import shutil
from collections.abc import Callable
from itertools import count
from pathlib import Path

from lsfock_gpu.errors import LsfockError
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.store.files import write_whole


class Delivery:
    def __init__(self, reporter: Reporter) -> None:
        self._reporter = reporter
        self._failures: list[Path] = []
        self._precious: dict[Path, str] = {}

    def spare(self, path: Path, label: str = "old") -> None:
        """What is there now is copied, before the first write to it."""
        if path.is_file() and path.stat().st_size:
            self._precious.setdefault(path, label)

    def _copy(self, path: Path) -> None:
        names = (
            path.with_suffix(f".{self._precious[path]}{n or ''}{path.suffix}") for n in count()
        )
        copy = next(name for name in names if not os.path.lexists(name))
        shutil.copy2(path, copy)
        del self._precious[path]
        self._reporter.note(f"{path} will be replaced, so it is kept as {copy}.")

    def copy_spared(self) -> bool:
        """Now. Returns whether all are safe."""
        for path in list(self._precious):
            self.attempt(path, lambda: None)
        return not self._precious

    def attempt(self, path: Path, write: Callable[[], object]) -> None:
        try:
            if path in self._precious:
                self._copy(path)
            write()
        except (OSError, LsfockError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__ or error
            if path not in self._failures:
                self._failures.append(path)
                reason = getattr(cause, "strerror", None) or cause
                self._reporter.warn(f"cannot write {path}: {reason}. Going on.")
        else:
            self._failures = [x for x in self._failures if x != path]

    def text(self, path: Path, text: str) -> None:
        self.attempt(path, lambda: write_whole(path, text.encode(), sync=True))

    def check(self) -> None:
        """At the very end."""
        if self._failures:
            names = ", ".join(map(str, self._failures))
            raise LsfockError(f"cannot write {names}. Free some space, or name another.")
