"""Prints each record as it comes, and keeps both files up to date, so that a run that is cut off leaves its results."""

import json
import time
from collections import Counter
from importlib.metadata import distributions

from benchmarks.__main__ import hardware
from benchmarks._harness import duration, head, ratio, row


def cells(found):
    """Those of a row of the probes or the timings."""
    seconds, peer = found.get("seconds"), found.get("peer_seconds")
    share = f"{found['share_of_copy']:.0%}" if "share_of_copy" in found else ""
    race = (found["peer"], duration(peer), ratio(peer / seconds)) if peer else ("", "", "")
    return found["name"], duration(seconds) if seconds else "", share, *race, found.get("note", "")


class Report:
    def __init__(self, folder, settings):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.settings, self.records, self.written = folder, settings, [], 0.0
        triton = "".join(f", Triton {found.version}" for found in distributions(name="triton"))
        interpreted = " in its interpreter, so no time below says anything of a GPU" * (settings.device == "cpu")
        self.hardware = hardware(settings.device) + triton + interpreted
        print(self.hardware, flush=True)

    def add(self, part, record):
        self.records.append({"part": part} | record)
        if record["status"] == "failed":
            print(f"FAILED {record['name']}\n{record['detail']}", flush=True)
        elif part == "tests" and len(self.records) % 100 == 0:
            print(f"tests: {self._tally(part)}", flush=True)
        for found in record["rows"]:
            print(row(*cells(found)), flush=True)
        if part != "tests" or time.monotonic() - self.written > 2:
            self.table()

    def _tally(self, part):
        counts = Counter(record["status"] for record in self.records if record["part"] == part)
        return ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))

    def table(self):
        """Writes both files, and returns the text of the table."""
        lines = [
            f"{self.hardware}.",
            head("Job", "Ours", "Of a copy's bandwidth", "Beside", "Its time", "Speed-up", "Note"),
        ]
        lines += [row(*cells(found)) for record in self.records for found in record["rows"]]
        lines += ["", *(f"- {part}: {self._tally(part)}" for part in dict.fromkeys(r["part"] for r in self.records))]
        for record in self.records:
            if record["status"] == "failed" or (record["status"] != "passed" and record["part"] != "tests"):
                reason = record["detail"].strip().rpartition("\n")[2]
                lines.append(f"- {record['status']}: `{record['name']}`: {reason}")
        results = {"hardware": self.hardware, "device": self.settings.device, "quick": self.settings.quick}
        texts = {"json": json.dumps(results | {"records": self.records}, indent=1), "md": "\n".join(lines) + "\n"}
        for suffix, text in texts.items():
            draft = self.folder / f"draft.{suffix}"
            draft.write_text(text, encoding="utf-8")
            draft.replace(self.folder / f"results.{suffix}")
        self.written = time.monotonic()
        return texts["md"]
