"""Which source files a kernel is compiled from: its own, and all of ours that it imports."""

import hashlib
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]
# Lint bans relative imports, and a test compares this pattern with Python's own parser.
_IMPORT = re.compile(
    r"^ *(?:from (lsfock_gpu[\w.]*) import (\([^)]*\)|.*)|import (lsfock_gpu[\w.]*))", re.M
)


@cache
def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:  # a kernel typed at the prompt has no file
        return b""


@cache
def imported_files(path: Path) -> frozenset[Path]:
    modules = set()
    for package, names, module in _IMPORT.findall(_read(path).decode()):
        modules |= {module or package, *(f"{package}.{x}" for x in re.findall(r"\w+", names))}
    files = (_ROOT / f"{module.replace('.', '/')}.py" for module in modules)
    return frozenset(file for file in files if file.is_file())


@cache
def sources_digest(path: Path) -> str:
    """Names compiled code, since numba's cache misses changes in imported files."""
    found, waiting = {path}, [path]
    while waiting:
        waiting += (new := imported_files(waiting.pop()) - found)
        found |= new
    digests = sorted(hashlib.sha256(_read(file)).digest() for file in found)
    return hashlib.sha256(b"".join(digests)).hexdigest()[:12]
