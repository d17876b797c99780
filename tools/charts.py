"""The charts at the top of the benchmarks, from the tables below them."""

import io
import re

from matplotlib import pyplot

AHEAD, BEHIND = "steelblue", "indianred"


def table(page, name):
    """The rows of a benchmark's first table, as dicts."""
    section = re.search(rf"<!-- {name} -->(.*?)<!-- end", page, re.DOTALL)[1]
    lines = re.search(r"(?m)(^\|.*\n)+", section)[0].splitlines()
    names, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return [dict(zip(names, row, strict=True)) for row in rows]


def bars(values, title, measure, level=0.0):
    """One bar for each value, from the level at which both sides are equal."""
    figure, axis = pyplot.subplots(figsize=(7.5, 1 + 0.22 * len(values)), layout="constrained")
    colours = [AHEAD if value >= level else BEHIND for value in values.values()]
    axis.barh(list(values), [value - level for value in values.values()], left=level, color=colours)
    axis.axvline(level, color="black", linewidth=0.8)
    axis.set(title=title, xlabel=measure, xscale="log" if level else "linear", ylim=(len(values) - 0.4, -0.6))
    if level:
        axis.xaxis.set_major_formatter("{x:g}×")
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=100)
    return buffer.getvalue()


def charts(page):
    """A PNG for each main use."""
    training = {
        f"{row['Network']}, {row['Kept']}, {row['Optimizer']}": float(row["Lead over Feather"])
        for row in table(page, "training")
        if row["Kept"]
    }
    images = {f"{row['Images']}: {row['Task'].lower()}": float(row["Lead"]) for row in table(page, "denoiser")}
    files = {row["File"]: float(row["Speed-up"][:-1]) for row in table(page, "sdplib") if row["Method"]}
    files = dict(sorted(files.items(), key=lambda item: -item[1]))
    return {
        "training": bars(training, "Training to a budget", "test accuracy above Feather, in percentage points"),
        "images": bars(images, "Restoring photographs with a denoiser", "PSNR above DPIR, in dB"),
        "sdp": bars(files, "SDPLIB", "CSDP's time over ours", level=1.0),
    }
