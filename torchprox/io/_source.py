"""The bytes of a file or of standard input, decompressed, as UTF-8 with plain line ends."""

import bz2
import gzip
import io
import lzma
import math
import os
import re
import sys
import zipfile
import zlib
from typing import IO

Path = str | os.PathLike[str]

MAX_BYTES = 4 << 30
"""The most that a compressed file may expand to."""

FREE_BYTES, MOST_RATIO = 1 << 27, 200
"""Beyond so many bytes, it may also expand only by this factor. So one that is made to explode is refused at once."""

ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_MARKS = str.maketrans("", "", "\ufeff\x1a")  # of byte order, which joined files have inside them, and of the end
_DAMAGE = EOFError, OSError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile


class FormatError(ValueError):
    """A file that cannot be read. The message has the file's name, the line and the cause.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("no numbers")
        >>> try:
        ...     tp.io.read_qaplib("input")
        ... except tp.io.FormatError:
        ...     print("refused")
        refused
    """

    line = 0


def _member(stream: IO[bytes], name: str) -> IO[bytes]:
    """The one file in a zip archive, beside what an archiver adds."""
    archive = zipfile.ZipFile(stream)
    names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX/|README)", n, re.IGNORECASE)]
    if len(names) != 1:
        raise FormatError(f"{name}: the archive must hold one file, but holds {len(names)}; unpack the one to read")
    return archive.open(names[0])


def _expanded(raw: bytes, name: str) -> bytes:
    openers = {
        rb"\x1f\x8b": gzip.open,
        rb"BZh[1-9]": bz2.open,
        rb"\xfd7zXZ": lzma.open,
        rb"PK(\x03\x04|\x05\x06)": None,
    }
    for mark, opener in openers.items():
        if re.match(mark, raw):
            whole, stream = io.BytesIO(), io.BytesIO(raw)
            with _member(stream, name) if opener is None else opener(stream) as file:  # type: ignore[operator]
                while part := file.read(1 << 24):
                    if whole.write(part) and whole.tell() > min(MAX_BYTES, max(FREE_BYTES, MOST_RATIO * stream.tell())):
                        limit = f"{MAX_BYTES >> 30} GiB, or of {MOST_RATIO} times its size"
                        raise FormatError(f"{name}: it expands to more than the limit of {limit}; unpack it first")
            return whole.getvalue()
    return raw


def _as_utf8(raw: bytes, name: str) -> bytes:
    from charset_normalizer import from_bytes

    # Names may be any mix of signs, so no text is too odd for an encoding that can read it.
    found = from_bytes(raw, cp_isolation=ENCODINGS, threshold=math.inf).best()
    if found is None:
        raise FormatError(f"{name}: this is not a text file")
    return str(found).translate(_MARKS).encode()


def read_bytes(path: Path) -> tuple[str, bytes]:
    """A name for messages, and the content. It is read once, so that a pipe serves. "-" is standard input."""
    if isinstance(path, str) and path == "-":
        name, given = "standard input", getattr(sys.stdin, "buffer", sys.stdin).read()
        raw = given.encode() if isinstance(given, str) else given
    else:
        name = os.fspath(path)
        with open(name, "rb") as file:
            raw = file.read()
    try:
        raw = _as_utf8(_expanded(raw, name), name)
    except FormatError:
        raise
    except _DAMAGE as error:
        raise FormatError(f"{name}: the file is damaged or cut short ({error})") from None
    if b"\r" in raw:
        raw = re.sub(rb"\r+\n?", b"\n", raw) if b"\r\r" in raw else raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return name, raw
