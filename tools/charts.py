"""The chart at the top of the benchmarks, from the tables below it."""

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


def bars(axis, values, title, measure, level=0.0):
    """One bar for each value, from the level at which both sides are equal."""
    colours = [AHEAD if value >= level else BEHIND for value in values.values()]
    axis.barh(list(values), [value - level for value in values.values()], left=level, color=colours)
    axis.axvline(level, color="black", linewidth=0.8)
    axis.set(title=title, xlabel=measure, xscale="log" if level else "linear", ylim=(len(values) - 0.4, -0.6))
    if level:
        axis.xaxis.set_major_formatter("{x:g}×")


def speed_ups(rows, name):
    """From the largest down. A row has none if the peer gave no result."""
    found = {row[name].strip("`"): float(row["Speed-up"][:-1]) for row in rows if row["Method"] and row["Speed-up"]}
    return dict(sorted(found.items(), key=lambda item: -item[1]))


def chart(page):
    """A PNG, with every row of four tables."""
    training = {
        f"{row['Network']}, {row['Kept']}, {row['Optimizer']}": float(row["Lead over the tuned one"])
        for row in table(page, "training")
        if row["Kept"]
    }
    images = {row["Task"]: float(row["Lead"]) for row in table(page, "denoiser")}
    large, small = speed_ups(table(page, "large_sdps"), "Problem, rows"), speed_ups(table(page, "sdplib"), "File")
    figure, axes = pyplot.subplot_mosaic("acd;acd;bcd", figsize=(13, 5.5), layout="constrained")
    bars(axes["a"], training, "Sparse training", "accuracy above tuned Feather, in points")
    bars(axes["b"], images, "Restoring with a denoiser", "PSNR above DPIR, in dB")
    bars(axes["c"], large, "Large SDPs of low rank", "LoRADS's time over ours", level=1.0)
    bars(axes["d"], small, "SDPLIB", "CSDP's time at 1e-8 over ours at 1e-5", level=1.0)
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=100)
    return buffer.getvalue()
