"""Reading files.

Each file has a million entries, and each reader runs in a process of its own, on one thread. Memory is the peak above
that process's level before the read. A peer that gives only triplets is timed up to a SciPy CSR matrix, which is sorted
as our tensor is, and for a graph symmetric. The last column is our time at ten million entries, over ten.
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy import io, sparse

import torchprox as tp
from benchmarks._harness import alone, duration, head, ratio, row, with_growth


def write(folder, count):
    source, n = np.random.default_rng(0), count // 10
    j, i = np.divmod(np.unique(source.integers(n * n, size=count)), n)
    values = source.normal(size=len(i)).round(6)
    formats = {
        "mtx": (f"%%MatrixMarket matrix coordinate real general\n{n} {n} {len(i)}\n", "{} {} {}\n", ""),
        "gset": (f"{n} {len(i)}\n", "{} {} {}\n", ""),
        "csv": ("source,target,weight\n", "{},{},{}\n", ""),
        "sdpa": (f"{i.max() + 1}\n1\n{n}\n{'1 ' * (i.max() + 1)}\n", "{0} 1 {1} {1} {2}\n", ""),
        "mps": (
            "NAME\nROWS\n N cost\n" + "".join(f" L r{k + 1}\n" for k in range(n)) + "COLUMNS\n",
            " c{1} r{0} {2}\n",
            "ENDATA\n",
        ),
    }
    for name, (first, line, last) in formats.items():
        with open(folder / f"{count}.{name}", "w") as file:
            file.writelines([first, *map(line.format, (i + 1).tolist(), (j + 1).tolist(), values.tolist()), last])


def graph(path, **options):
    i, j, values = np.loadtxt(path, skiprows=1, unpack=True, **options)
    half = sparse.coo_array(
        (values, (i.astype(np.int32), j.astype(np.int32))), shape=(int(max(i.max(), j.max())) + 1,) * 2
    ).tocsr()
    return half + half.T


def highs(path):
    import highspy

    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    return solver.readModel(str(path))


READERS = {
    "mtx": (tp.io.read_matrix_market, "SciPy", lambda path: io.mmread(path, spmatrix=False).tocsr()),
    "gset": (tp.io.read_gset, "NumPy", graph),
    "csv": (tp.io.read_graph, "NumPy", lambda path: graph(path, delimiter=",")),
    "sdpa": (tp.io.read_sdpa, "NumPy", lambda path: np.loadtxt(path, skiprows=4)),
    "mps": (tp.io.read_mps, "HiGHS", highs),
}


def measure(folder, name, count, which):
    io._fast_matrix_market.PARALLELISM = 1
    READERS[name][which](folder / f"100.{name}")
    return with_growth(lambda: READERS[name][which](folder / f"{count}.{name}"))


def run(options):
    yield head("File", "Ours", "Peer", "Its time", "Time over its", "Memory", "Its memory", "At ten million")
    with tempfile.TemporaryDirectory() as scratch:
        folder, count = Path(scratch), options.pick(10**6, 10**3)
        for size in (100, count, 10 * count):
            write(folder, size)
        for name, (_, peer, _) in list(READERS.items())[: options.pick(None, 1)]:
            runs = (count, 0), (count, 2), (10 * count, 0)
            ours, theirs, large = (alone(measure, folder, name, *run)[0] for run in runs)
            cells = duration(ours[0]), peer, duration(theirs[0]), ratio(ours[0] / theirs[0]), ours[1], theirs[1]
            yield row(name, *cells, duration(large[0] / 10))
