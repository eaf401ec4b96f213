"""Compares Treefall with similar tools. docs/reference/performance.md describes the method."""

import argparse
import json
import os
import platform
import subprocess
from pathlib import Path

import attach_bench
import capture
import envelopes
import ingest
import log_bench
import request_bench
import scale
import stores
import throw_bench
import trail
from bench_support import HERE, scratch_folder
from grouping import measure as grouping
from harness import ROOT


def remap():
    """Runs remap_bench.py in build/venv, because the translators it needs are installed there."""
    with scratch_folder() as folder:
        command = [ROOT / "build/venv/bin/python", HERE / "remap_bench.py"]
        subprocess.run([*command, "--json", folder / "figures"], check=True)
        return json.loads((folder / "figures").read_text())


PARTS = {
    "capture": capture.capture,
    "start": capture.start,
    "calm": capture.no_error_overhead,
    "requests": request_bench.run,
    "throws": throw_bench.run,
    "ingest": ingest.rates,
    "tail": ingest.tail,
    "envelopes": envelopes.run,
    "trail": trail.run,
    "remap": remap,
    "grouping": grouping.run,
    "outside": attach_bench.run,
    "logs": log_bench.run,
    "scale": scale.run,
}
# These take half an hour each, so they run only when --only names them.
LONG_PARTS = {"sqlite": stores.sqlite, "cluster": stores.cluster}


def main():
    parser = argparse.ArgumentParser(prog="scripts/bench", description="Runs the benchmarks.")
    parser.add_argument("--json", metavar="FILE", type=Path, help="write the figures there too")
    parts = PARTS | LONG_PARTS
    parser.add_argument("--only", choices=parts, action="append", help="run this part alone")
    arguments = parser.parse_args()
    print(f"CPython {platform.python_version()}, {os.cpu_count()} cores\n")
    results = {}
    for name in arguments.only or PARTS:
        results[name] = parts[name]()
        print()
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=2) + "\n")
    grouping.exit_if_below_target(results.get("grouping", {}))


if __name__ == "__main__":
    main()
