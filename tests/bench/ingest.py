"""Measures the ingest rate against plain SQLite, the bytes per report, and latency to `tail`."""

import json
import statistics
import subprocess
import sys
import time

from bench_support import (
    fleet_load_command,
    fresh_daemon,
    median_of_runs,
    print_row,
    report_count,
    run_workload,
    scratch_folder,
)
from capture import TITLES
from harness import BUILD

COUNTS = {"defaults": 30_000, "plain": 200_000, "locals": 50_000, "group": 1000}
FLEET_WARM_UP, FLEET_COUNT = 20_000, 100_000
TAIL_PROGRAM = """
    import sys, time, treefall
    treefall.init()
    for line in sys.stdin:
        try:
            {}[line]
        except KeyError:
            print(time.monotonic(), treefall.capture(), flush=True)
"""


def bare_sqlite():
    with scratch_folder() as folder:
        printed = subprocess.check_output([BUILD / "tests/bin/bare_sqlite", folder / "rows.db"])
    return float(printed)


def collect_figures(daemon, host, count, seconds, stored):
    assert report_count(host) == stored
    peak = daemon.peak_memory()
    daemon.stop()
    return {"per_second": count / seconds, "bytes": daemon.disk_bytes() / stored, "peak_mb": peak}


def from_agent(work):
    count = COUNTS[work]
    with fresh_daemon() as (daemon, host):
        seconds = run_workload(host, "workload.py", "treefall", work, count)["seconds"]
        return collect_figures(daemon, host, count, seconds, count + 1)


def from_fleet():
    with fresh_daemon() as (daemon, host):
        host.call(*fleet_load_command(daemon, FLEET_WARM_UP))
        seconds = float(host.call(*fleet_load_command(daemon, FLEET_COUNT)).stdout)
        return collect_figures(daemon, host, FLEET_COUNT, seconds, FLEET_WARM_UP + FLEET_COUNT)


def compare_with_sqlite(work):
    """The machine's speed drifts, so plain SQLite is measured just before and just after."""
    before = bare_sqlite()
    row = from_fleet() if work == "fleet" else from_agent(work)
    bare = (before + bare_sqlite()) / 2
    return row | {"sqlite": bare, "share": row["per_second"] / bare}


def rates():
    print_row("to disk", "a second", "bare SQLite", "of SQLite's", "each on disk", "daemon's peak")
    results = {}
    for name, title in (TITLES | {"fleet": "the fleet"}).items():
        row = results[name] = median_of_runs(compare_with_sqlite, name, rounds=5)
        speeds = f"{row['per_second']:,.0f}", f"{row['sqlite']:,.0f}", f"{row['share']:.1%}"
        print_row(title, *speeds, f"{row['bytes']:,.0f} B", f"{row['peak_mb']:.0f} MB")
    return results


def tail():
    with fresh_daemon() as (_, host):
        pipes = {"env": host.env, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        command = [BUILD / "bin/treefall", "tail", "--json"]
        with (
            subprocess.Popen(command, **pipes) as tailing,
            subprocess.Popen(
                [sys.executable, host.write("app.py", TAIL_PROGRAM)], **pipes
            ) as program,
        ):
            tail_output = open(tailing.stdout.fileno(), closefd=False)  # noqa: SIM115

            def delay(pause):
                time.sleep(pause)
                program.stdin.write(b"fail\n")
                report = json.loads(tail_output.readline())
                now = time.monotonic()
                start, report_id = program.stdout.readline().decode().split()
                assert report["id"] == report_id
                return (now - float(start)) * 1e3

            try:
                first = delay(1)
                delays = [delay(0.03) for _ in range(300)]
            finally:
                tailing.terminate()
    row = {
        "median_ms": statistics.median(delays),
        "p99_ms": statistics.quantiles(delays, n=100)[-1],
        "first_ms": first,
    }
    print_row("", "median", "99th", "no courier yet")
    print_row("capture to `treefall tail`", *(f"{each:.1f} ms" for each in row.values()))
    return row
