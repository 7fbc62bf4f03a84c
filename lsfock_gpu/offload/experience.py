"""What has been learnt of a card, kept in the user's cache for that card and these versions."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from lsfock_gpu.store.files import write_whole

_ALIKE = 3  # times more or less work is not timed again


class Experience:
    """A file that cannot be read or written only means that things are tried again."""

    def __init__(self, path: Path) -> None:
        self._path, self._known = path, dict[str, float]()
        self._known = self._read()

    def _read(self) -> dict[str, float]:
        with suppress(OSError, ValueError, AttributeError):
            found = json.loads(self._path.read_bytes()).items()
            return {name: x for name, x in found if isinstance(x, int | float) and x > 0}
        return {}

    def get(self, *name: Any) -> float | None:
        return self._known.get(" ".join(map(str, name)))

    def set(self, value: float, *name: Any) -> None:
        """What other processes have learnt meanwhile is kept too."""
        self._known = self._known | self._read() | {" ".join(map(str, name)): float(value)}
        with suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(self._path, json.dumps(self._known, indent=0).encode(), sync=False)

    def faster(self, stage: str, threads: int, work: float) -> str | None:
        """The device, or None if that is not known. The more work, the more a GPU gains."""
        gpu, cpu = (self.get(stage, threads, x) for x in ("gpu", "cpu"))
        if gpu and work >= gpu:
            return "gpu"
        if cpu and work <= _ALIKE * cpu:
            return "cpu"
        return "gpu" if gpu and _ALIKE * work >= gpu else None

    def learn(self, stage: str, threads: int, work: float, faster: str) -> None:
        self.set(work, stage, threads, faster)

    def winners(self, stage: str, threads: int) -> list[str]:
        """The devices that have been the faster, the one for less work first."""
        return [device for device in ("cpu", "gpu") if self.get(stage, threads, device)]
