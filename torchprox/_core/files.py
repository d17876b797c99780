"""Writing a file or a folder whole or not at all."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import torch

T = TypeVar("T")


def to_the_end(work: Callable[[], T]) -> T:
    """Work that must not be left half done. Ctrl-C reaches only the main thread, which then waits for this one."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.inference_mode(torch.is_inference_mode_enabled())(work)).result()


@contextmanager
def as_os_error() -> Iterator[None]:
    """safetensors has an error of its own for a full disk."""
    from safetensors import SafetensorError

    try:
        yield
    except SafetensorError as error:
        raise OSError(f"the file could not be written: {error}") from None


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


def _move_in(new: Path, folder: Path, stale: Sequence[str], old: Path) -> None:
    """The files of `new` take the places of their namesakes and of the stale ones, which go to `old`."""
    names = {path.name for path in new.iterdir()}
    going = [path for path in folder.iterdir() if path.name in names or any(map(path.match, stale))]
    moves = [(path, old / path.name) for path in going] + [(new / name, folder / name) for name in names]
    with ExitStack() as undo:
        for source, target in moves:
            os.replace(source, target)
            undo.callback(os.replace, target, source)
        undo.pop_all()


@contextmanager
def into_folder(folder: str | os.PathLike[str], stale: Sequence[str]) -> Iterator[str]:
    """An empty folder, whose files move into this one when the block ends well. Those that match `stale` then go.

    A link is replaced, and never written through.
    """
    final = Path(folder).absolute()
    nearest = next(path for path in (final, *final.parents) if path.exists())  # on the same disk
    with tempfile.TemporaryDirectory(".part", ".", nearest) as place:
        new, old = Path(place, "new"), Path(place, "old")
        new.mkdir()
        old.mkdir()
        yield str(new)
        for path in new.iterdir():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        final.mkdir(parents=True, exist_ok=True)
        to_the_end(lambda: _move_in(new, final, stale, old))
