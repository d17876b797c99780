"""The tests that are marked `gpu`, each run when the command asks for it."""

import contextlib
import os
import zlib
from pathlib import Path

import pytest
import torch

import torchprox as tp
from benchmarks.gpu._workers import answer, record
from torchprox._kernels import interprets

ROOT = Path(__file__).parents[2]
DTYPES = torch.float32, torch.bfloat16, torch.float64


def _is_sampled(item):
    """Each case in one of its three dtypes, by a hash of the rest of its name."""
    dtype = getattr(item, "callspec", None) and item.callspec.params.get("device_dtype")
    return not dtype or dtype == DTYPES[zlib.crc32(item.name.replace(str(dtype)[6:], "").encode()) % 3]


class Plugin:
    def __init__(self, pipe, settings):
        self.pipe, self.settings, self.broken, self.reports = pipe, settings, {}, []

    def pytest_collectreport(self, report):
        if report.failed:
            self.broken[report.nodeid] = report.longreprtext

    def pytest_runtest_logreport(self, report):
        self.reports.append(report)

    def pytest_runtestloop(self, session):
        items = {item.nodeid: item for item in session.items if not self.settings.quick or _is_sampled(item)}

        def run(name):
            if name in self.broken:
                return record(name, "failed", self.broken[name])
            self.reports.clear()
            is_too_slow = self.settings.quick and interprets and items[name].get_closest_marker("many_launches")
            with tp.use_kernels(not is_too_slow):
                session.config.hook.pytest_runtest_protocol(item=items[name], nextitem=None)
            worst = min(self.reports, key=lambda report: ("failed", "skipped", "passed").index(report.outcome))
            return record(name, worst.outcome, worst.longreprtext)

        answer(self.pipe, [*self.broken, *items], run)
        return True


def main(pipe, settings):
    torch.set_num_threads(1)
    os.environ["TORCHINDUCTOR_COMPILE_THREADS"] = "1"  # the workers fill the cores already
    os.chdir(ROOT)
    # The other files import packages that only the whole suite needs.
    files = [str(path) for path in sorted(ROOT.glob("tests/**/test_*.py")) if "mark.gpu" in path.read_text("utf-8")]
    options = ["-m", "gpu", "--tb=short", "-p", "no:cacheprovider", "--continue-on-collection-errors"]
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
        pytest.main([*options, *files], [Plugin(pipe, settings)])
