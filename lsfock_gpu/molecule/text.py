"""Text files and numbers as people save them."""

import codecs
import gzip
import io
import math
import re
import zlib
from pathlib import Path
from typing import NamedTuple

from lsfock_gpu.errors import InputError

MOST_FILE_BYTES = 64 << 20
STANDARD_INPUT = Path("standard input")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2011": "-", "\u00a0": " ", "\u202f": " "}
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:(?:[edq]|\*\^)([+-]?\d+))?", re.I | re.A)
_INTEGER = re.compile(r"[+-]?\d{1,12}", re.A)


class Line(NamedTuple):
    path: Path
    number: int
    text: str

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}"

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def real(self, word: str, what: str) -> float:
        value = as_real(word)
        if value is None:
            raise self.error(f"{what} {quoted(word)} is not a finite number. Correct it.")
        return value

    def integer(self, word: str, what: str) -> int:
        if not is_integer(word.strip()):
            raise self.error(f"{what} {quoted(word)} is not a whole number. Correct it.")
        return int(word)


def quoted(word: str) -> str:
    return repr(word if len(word) <= 40 else word[:37] + "...")


def is_integer(word: str) -> bool:
    return bool(_INTEGER.fullmatch(word))


def as_real(word: str) -> float | None:
    """A finite number, with an exponent as C, Fortran or Mathematica writes it."""
    match = _NUMBER.fullmatch(word.strip())
    value = float(f"{match[1]}e{match[2] or 0}") if match else math.nan
    return value if math.isfinite(value) else None


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4:  # UTF-16 without its mark
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    # Symbols and numbers are ASCII in every code page; only titles may come out garbled.
    return "\n".join(map(_decode_line, re.split(rb"\r*\n|\r", data)))


def _decode_line(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _read_bytes(path: Path | None) -> bytes:
    try:
        with path.open("rb") if path else open(0, "rb", closefd=False) as file:
            data = file.read(MOST_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"cannot read {path or STANDARD_INPUT}: {error.strerror}. Check the path."
        ) from error
    if not data.startswith(b"\x1f\x8b") or len(data) > MOST_FILE_BYTES:
        return data
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{path or STANDARD_INPUT} is a damaged gzip file. Fetch it again."
        ) from error


def read_lines(path: Path | None) -> list[Line]:
    """Of a file, or with None of standard input. Either may be compressed by gzip."""
    data, path = _read_bytes(path), path or STANDARD_INPUT
    if len(data) > MOST_FILE_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {MOST_FILE_BYTES >> 20} MiB. "
            "Cut it down to one structure."
        )
    if data.count(b"\n") + data.count(b"\r") > 4_000_000:
        raise InputError(f"{path} has too many lines. Cut it down to one structure.")
    text = _decode(data).translate(_PLAIN).rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Unpack it, or save it as plain text.")
    if not text.strip():
        raise InputError(f"{path} is empty. Check that it was saved.")
    return [Line(path, n, line) for n, line in enumerate(re.split(r"\r*\n|\r", text), 1)]
