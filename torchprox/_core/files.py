"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[str]:
    """A name to write to, which takes the place of `path` when the block ends well. A device or a pipe is itself."""
    if os.path.exists(path) and not os.path.isfile(path):
        yield os.fspath(path)
        return
    final = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(final), f".{secrets.token_hex(6)}.part")
    try:
        open(draft, "x").close()
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    try:
        mode = os.stat(draft).st_mode
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        shutil.copymode(final, draft) if os.path.exists(final) else os.chmod(draft, mode)
        os.replace(draft, final)
    finally:
        with suppress(FileNotFoundError):
            os.remove(draft)
