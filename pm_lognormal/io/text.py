"""From the bytes of a file, compressed or not, to its lines of text."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

from ..errors import InputError
from . import limits, warn

# UTF-32 comes first, because its little-endian mark begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def first_bytes(path: Path, count: int) -> bytes:
    """Up to `count` bytes of the file's content, looking through gzip."""
    try:
        with path.open("rb") as file:
            compressed = file.peek(2).startswith(b"\x1f\x8b")
            if compressed:
                return gzip.GzipFile(fileobj=file).read(count)
            return file.read(min(count, path.stat().st_size))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path.name} is a truncated or damaged gzip file.") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def unzipped(path: Path) -> bytes:
    """All of a file that has to be held in memory to be read."""
    what = "bytes in a table or a compressed file"
    limits.check_size(path, path.stat().st_size, limits.MAX_TABLE_BYTES, what)
    raw = first_bytes(path, limits.MAX_TABLE_BYTES + 1)
    limits.check_size(path, len(raw), limits.MAX_TABLE_BYTES, what)
    return raw


def without_mark(raw: bytes) -> bytes:
    """Text that begins with a byte-order mark, as plain UTF-8; anything else as it is."""
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(name, errors="replace").removeprefix("\ufeff").encode()
    return raw


def read_lines(path: Path, encoding: str | None = None) -> list[str]:
    """The file's lines, each ending in a plain newline whatever the file uses."""
    raw = unzipped(path)
    # Joined files carry marks in the middle, DOS ends a file with Ctrl-Z, and loggers pad with NUL.
    text = _decode(raw, path, encoding).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(
            f"{path.name} holds binary data (NUL bytes): save it as text, .xlsx, FITS or .npy."
        )
    limits.check_size(path, max(text.count("\n"), text.count("\r")), limits.MAX_ROWS, "rows")
    return io.StringIO(text, newline=None).readlines()


def _decode(raw: bytes, path: Path, encoding: str | None) -> str:
    encoding = encoding or _evident_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not a known encoding, as cp1250 is.") from None
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path.name} is not {encoding} text: set encoding=.") from None
    if b"\0" not in raw:
        warn(
            f"{path.name} is not UTF-8 and was read as Windows-1252; "
            "if its column names look wrong, set encoding=."
        )
    return raw.decode("cp1252", errors="replace")


def _evident_encoding(raw: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero byte beside every digit.
    even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
    if abs(even - odd) > len(raw[:2000]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
