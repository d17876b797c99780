"""The bytes of a file or of standard input, decompressed, as UTF-8 with plain line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from typing import IO

Path = str | os.PathLike[str]

MAX_BYTES = 4 << 30
"""The most that a compressed file may expand to."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ODD_CHARACTERS = str.maketrans({"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u2212": "-"})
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


def _member(raw: bytes, name: str) -> IO[bytes]:
    """The one file in a zip archive, beside what an archiver adds."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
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
            whole = io.BytesIO()
            with _member(raw, name) if opener is None else opener(io.BytesIO(raw)) as file:  # type: ignore[operator]
                while part := file.read(1 << 24):
                    if whole.write(part) and whole.tell() > MAX_BYTES:
                        raise FormatError(f"{name}: it expands to more than the limit of {MAX_BYTES >> 30} GiB")
            return whole.getvalue()
    return raw


def _decoded(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:400]
    if head.count(0) > len(head) // 4:
        return raw.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")  # numbers are the same in every legacy code page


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
        raw = _expanded(raw, name)
        if not raw.isascii() or b"\0" in raw or b"\x1a" in raw:
            raw = _decoded(raw).translate(_ODD_CHARACTERS).encode()
    except FormatError:
        raise
    except _DAMAGE as error:
        raise FormatError(f"{name}: the file is damaged or cut short ({error})") from None
    if b"\r" in raw:
        raw = re.sub(rb"\r+\n?", b"\n", raw) if b"\r\r" in raw else raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return name, raw
