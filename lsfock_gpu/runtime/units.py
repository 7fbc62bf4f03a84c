"""Sizes and times as people write them."""

import re

from lsfock_gpu.errors import InputError

_SIZE = re.compile(r"(\d+\.?\d*(?:e\+?\d{1,2})?|\.\d+)\s*(?:([kmgtp])(i?))?b?", re.ASCII)


def parse_size(size: object, name: str) -> int:
    """Bytes from a number, or from text such as `500MB` or `8GiB`."""
    match = _SIZE.fullmatch(str(size).strip().lower())
    if not match or len(match[1]) > 30:
        raise InputError(f"{name} must be a size such as 0, 500MB or 8GiB, not {size!r}.")
    power = "kmgtp".index(match[2]) + 1 if match[2] else 0
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def size_text(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5 or unit == "TB":
            break
        size /= 1000
    return f"{size:.3g} {unit}"


def time_text(seconds: float) -> str:
    if seconds < 99.5:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
