"""Writing the command's solutions."""

import csv
import json
import math
import os
import tempfile
from collections.abc import Sequence
from typing import Any

import torch

from torchprox._core.files import atomically
from torchprox._core.result import Result

FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r", "'"  # a spreadsheet would evaluate the cell, or drop the quote

Names = Sequence[str | int] | None


def json_scalars(result: Result) -> dict[str, Any]:
    """The scalar fields, with None for what JSON has no number for."""
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in result.scalars().items()}


def check_writable(path: str, source: str) -> None:
    """Refuse now what `save` would fail on."""
    exists, folder = os.path.exists(path), os.path.dirname(os.path.realpath(path))
    if os.path.isdir(path) or not os.path.basename(path) or not (exists or os.path.isdir(folder)):
        raise ValueError(f"--out {path} must name a file in a folder that exists and can be written")
    if os.path.isfile(path) and os.path.exists(source) and os.path.samefile(path, source):
        raise ValueError(f"--out {path} would overwrite the input file")
    if exists and not os.access(path, os.W_OK):
        raise ValueError(f"--out {path} is a file that cannot be written")
    try:
        if not exists:
            open(os.path.realpath(path), "x").close()
            os.remove(os.path.realpath(path))
        elif os.path.isfile(path):
            tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"--out {path} cannot be written: {error.strerror}") from None


def _as_text(name: str | int) -> str:
    return f"'{name}" if str(name).lstrip(" ").startswith(FORMULA_STARTS) else str(name)


def _write(result: Result, names: Names, path: str, suffix: str, labelled: bool) -> None:
    single = isinstance(result.x, torch.Tensor)
    parts = [part.cpu() for part in ([result.x] if single else result.x)]
    named = {} if names is None else {"names": list(names)}
    if suffix == ".pt":
        with open(path, "wb") as binary:
            torch.save({"format": 1, **result.scalars(), "x": parts[0] if single else parts, **named}, binary)
        return
    with open(path, "w", encoding="utf-8", newline="") as file:
        if suffix == ".json":
            lists = [part.tolist() for part in parts]
            json.dump({"format": 1, **json_scalars(result), "x": lists[0] if single else lists, **named}, file)
        elif names is not None and not isinstance(names, range) and (labelled or suffix in (".csv", ".tsv")):
            writer = csv.writer(file, delimiter="," if suffix == ".csv" else "\t", lineterminator="\n")
            writer.writerows([("name", "value")] * (suffix in (".csv", ".tsv")))
            writer.writerows((_as_text(name), f"{v:.17g}") for name, v in zip(names, parts[0].tolist(), strict=True))
        else:
            blocks = (part.reshape(len(part), -1).tolist() for part in parts)
            file.write("\n".join("".join(" ".join(f"{v:.17g}" for v in row) + "\n" for row in rows) for rows in blocks))


def save(result: Result, names: Names, path: str, labelled: bool) -> str | None:
    """Write the solution whole or not at all. If that fails it goes elsewhere, and a message that says so is returned.

    With `labelled`, plain text has the names too, since the order of the values would mean nothing without them.
    """
    suffix, cause = os.path.splitext(path)[1].lower(), None
    for folder in (None, tempfile.gettempdir(), os.getcwd(), os.path.expanduser("~")):
        try:
            target = path if folder is None else os.path.join(folder, f"torchprox-{os.urandom(4).hex()}{suffix}")
            with atomically(target) as draft:
                _write(result, names, draft, suffix, labelled)
            return cause and f"{cause}; the solution is in {target}"
        except (OSError, RuntimeError) as error:
            cause = cause or f"{path} could not be written ({getattr(error, 'strerror', None) or error})"
    print(json.dumps(result.x.tolist() if isinstance(result.x, torch.Tensor) else [part.tolist() for part in result.x]))
    return f"{cause}, nor could any other file; the solution is on standard output"
