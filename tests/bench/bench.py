"""Measures what a capture costs, beside sentry-sdk, and how fast reports reach the disk."""

import argparse
import json
import os
import platform
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "e2e"))

import log_bench  # noqa: E402
import outside  # noqa: E402
import remap_bench  # noqa: E402
import trail  # noqa: E402
from harness import Daemon, Host  # noqa: E402

ROUNDS = 3
# Each kind of work, with how many failures Treefall and sentry-sdk get.
WORK = {"plain": (200_000, 500), "locals": (50_000, 300), "group": (1000, 10)}
TITLES = {"plain": "21 frames", "locals": "21 frames with locals", "group": "a group of 100"}


def measure(agent, work, count):
    """One run, against a new daemon and database."""
    with tempfile.TemporaryDirectory(dir=HERE.parents[1] / "build") as name:
        daemon = Daemon(Path(name)).start()
        host = Host(Path(name), daemon.address)
        try:
            done = host.call(sys.executable, HERE / "workload.py", agent, work, str(count))
            found = sum(issue["reports"] for issue in host.rows("issues", "--json"))
        finally:
            shutil.rmtree(host.spool, ignore_errors=True)
            daemon.stop()
        assert agent != "treefall" or found == count + 1, found
        size = sum(path.stat().st_size for path in daemon.data.iterdir())
    return json.loads(done.stdout) | {"bytes": size / (count + 1)}


def middle(agent, work, count):
    runs = [measure(agent, work, count) for _ in range(ROUNDS)]
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def capture():
    print(f"CPython {platform.python_version()}, {os.cpu_count()} cores, median of {ROUNDS} runs\n")
    print(f"{'':24}{'capture':>10}{'sentry-sdk':>12}{'ratio':>8}{'to disk':>12}{'on disk':>10}")
    results = {}
    for work, (ours, theirs) in WORK.items():
        treefall, sentry = middle("treefall", work, ours), middle("sentry", work, theirs)
        row = results[work] = {
            "capture_us": treefall["median"] * 1e6,
            "capture_mean_us": treefall["mean"] * 1e6,
            "sentry_sdk_capture_us": sentry["median"] * 1e6,
            "ratio": sentry["median"] / treefall["median"],
            "reports_to_disk_per_second": ours / treefall["seconds"],
            "bytes_per_report": treefall["bytes"],
        }
        print(
            f"{TITLES[work]:24}{row['capture_us']:7,.1f} us{row['sentry_sdk_capture_us']:9,.0f} us"
            f"{row['ratio']:7,.0f}x{row['reports_to_disk_per_second']:10,.0f}/s"
            f"{row['bytes_per_report']:8,.0f} B",
            flush=True,
        )
    return results


PARTS = {
    "capture": capture,
    "trail": trail.run,
    "remap": remap_bench.run,
    "outside": outside.run,
    "logs": log_bench.run,
}


def main():
    parser = argparse.ArgumentParser(prog="scripts/bench", description="Runs the benchmarks.")
    parser.add_argument("--json", metavar="FILE", type=Path, help="write the figures there too")
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part alone")
    arguments = parser.parse_args()
    results = {}
    for name in arguments.only or PARTS:
        results[name] = PARTS[name]()
        print()
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
