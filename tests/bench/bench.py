"""Measures Treefall beside its peers. docs/performance.md has the method."""

import argparse
import json
import os
import platform
from pathlib import Path

import capture
import envelopes
import ingest
import log_bench
import outside
import remap_bench
import scale
import trail

PARTS = {
    "capture": capture.capture,
    "start": capture.start,
    "calm": capture.calm,
    "ingest": ingest.rates,
    "tail": ingest.tail,
    "envelopes": envelopes.run,
    "trail": trail.run,
    "remap": remap_bench.run,
    "outside": outside.run,
    "logs": log_bench.run,
    "scale": scale.run,
}


def main():
    parser = argparse.ArgumentParser(prog="scripts/bench", description="Runs the benchmarks.")
    parser.add_argument("--json", metavar="FILE", type=Path, help="write the figures there too")
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part alone")
    arguments = parser.parse_args()
    print(f"CPython {platform.python_version()}, {os.cpu_count()} cores\n")
    results = {}
    for name in arguments.only or PARTS:
        results[name] = PARTS[name]()
        print()
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
