"""Run the device tests, the probes and the timings within a budget, and write them as JSON and as a table."""

import argparse
import os
import sys
import time
from pathlib import Path

PARTS = {"tests": 0.35, "probes": 0.15, "timings": 0.5}  # their shares of the budget; what one leaves goes to the next
MOST_WORKERS = 12  # for the tests. The other parts have the device to themselves
CLOSING = 3.0  # seconds of the budget that are kept for ending the workers


def arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", default="cuda", help="on cpu, Triton's kernels run in its interpreter")
    parser.add_argument("--budget", type=float, default=540, help="seconds in all")
    parser.add_argument("--out", type=Path, default=Path("out/gpu"), help="the folder for results.json and results.md")
    parser.add_argument(
        "--quick", action="store_true", help="small sizes and a third of the tests, to see that all runs"
    )
    parser.add_argument("--only", nargs="+", default=[], metavar="WORD", help="parts, or words in the names of items")
    return parser, parser.parse_args()


def main():
    start = time.monotonic()
    parser, args = arguments()
    os.environ["TORCHPROX_TEST_DEVICE"] = args.device
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")  # a worker that is ended leaves its locks behind
    if args.device == "cpu":
        os.environ["TRITON_INTERPRET"] = "1"
    import torch  # only now, since the clock has to run and Triton reads its switch on import

    from benchmarks.gpu._report import Report
    from benchmarks.gpu._workers import Settings, run_part

    if args.device != "cpu" and not (args.device.startswith("cuda") and torch.cuda.is_available()):
        parser.error(f"torch {torch.__version__} sees no device {args.device}; --device cpu --quick runs without one")
    parts = [part for part in PARTS if part in args.only] or list(PARTS)
    settings = Settings(args.device, args.quick, tuple(word for word in args.only if word not in PARTS))
    report = Report(args.out, settings)
    for number, part in enumerate(parts):
        left = start + args.budget - CLOSING - time.monotonic()
        seconds = left * PARTS[part] / sum(PARTS[later] for later in parts[number:])
        workers = min(len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count(), MOST_WORKERS)
        for record in run_part(part, settings, workers if part == "tests" else 1, seconds):
            report.add(part, record)
    print(report.table(), f"\nThat took {time.monotonic() - start:.0f} s. The results are in {args.out}.", flush=True)
    if not report.records:
        parser.error(f"no item has any of the words {', '.join(settings.words)} in its name")
    return int(any(record["status"] == "failed" for record in report.records))


if __name__ == "__main__":
    sys.exit(main())
