"""The options that the command line, `FockBuilder` and `apply` share."""

import difflib
import numbers
import os
from collections.abc import Iterable
from dataclasses import dataclass, fields
from itertools import permutations
from pathlib import Path
from typing import Any

from lsfock_gpu.errors import InputError
from lsfock_gpu.runtime.units import parse_size
from lsfock_gpu.spelling import option

DEFAULT_THRESHOLD = 1e-10
THRESHOLD_RANGE = 1e-14, 1.0
MOST_THREADS = 1024
DEVICES = ("auto", "cpu", "gpu")
STABILITY = ("auto", "check", "follow", "off")
FAR_FIELD = ("auto", "off")
ANCHOR = ("auto", "on", "off")
SOLVENT_MODELS = ("cpcm", "iefpcm", "smd", "smd18")
CONVERGENCE = ("default", "tight")
ALGORITHMS = ("difference", "total")
_KEYS = "qwertyuiop", "asdfghjkl", "zxcvbnm"


def check_range(name: str, value: Any, low: float, high: float, whole: bool = False) -> None:
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind) or not low <= float(value) <= high:
        noun = "a whole number" if whole else "a number"
        raise InputError(f"{option(name)} must be {noun} from {low:g} to {high:g}, not {value!r}.")


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the closest known word, as a mapping spells it, or nothing."""
    spelt = known if isinstance(known, dict) else {name: name for name in known}
    close = difflib.get_close_matches(word[:80], list(spelt), 1)
    return f" Did you mean {spelt[close[0]]}?" if close else ""


def misspelt(word: str, known: dict[str, str]) -> str:
    """Likewise for methods and basis sets, where a similar name is usually another one.

    Only a slip of the fingers counts: two letters swapped, or the key next to the right one.
    """

    def is_slip(name: str) -> bool:
        wrong = [n for n in range(len(word)) if word[n] != name[n]]
        if len(wrong) == 1:
            return any(
                a + b in row
                for row in _KEYS
                for a, b in permutations((word[wrong[0]], name[wrong[0]]))
            )
        return len(wrong) == 2 and word[wrong[0] : wrong[1] + 1] == name[wrong[1]] + name[wrong[0]]

    slips = [known[name] for name in known if len(name) == len(word) > 3 and is_slip(name)]
    return f" Did you mean {slips[0]}?" if len(slips) == 1 else ""


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{option(name)} must be one of {', '.join(choices)}, not {value!r}.")


@dataclass(frozen=True)
class Options:
    """None stands for a default that depends on the molecule or the machine."""

    threshold: float | None = None
    screening: float | None = None
    scratch: Path | None = None
    store: Path | None = None
    overwrite: bool = False
    cache: int | None = None
    gpu_cache: int | None = None
    disk: int | None = None
    device: str = "auto"
    threads: int | None = None
    far_field: str = "auto"

    @classmethod
    def parse(cls, **given: Any) -> "Options":
        known = [field.name for field in fields(cls)]
        values = {name: value for name, value in given.items() if value is not None}
        for name in given.keys() - known:
            hint = nearest(name, known) or f" The options are {', '.join(known)}."
            raise InputError(f"there is no option {name!r}.{hint}")
        for name in values.keys() & {"cache", "gpu_cache", "disk"}:
            values[name] = parse_size(values[name], option(name))
        for name in values.keys() & {"scratch", "store"}:
            is_path = isinstance(values[name], str | os.PathLike) and values[name] != ""
            if not is_path or "\0" in str(values[name]):
                raise InputError(
                    f"{option(name)} must be the path of a folder, not {values[name]!r}."
                )
            values[name] = Path(os.path.abspath(os.path.expanduser(values[name])))
        for name, limits in (("threshold", THRESHOLD_RANGE), ("screening", (0, 1))):
            if name in values:
                check_range(name, values[name], *limits)
                values[name] = float(values[name])
        check_range("threads", values.get("threads", 1), 1, MOST_THREADS, whole=True)
        check_choice("device", values.get("device", "auto"), DEVICES)
        check_choice("far_field", values.get("far_field", "auto"), FAR_FIELD)
        return cls(**values)
