"""Runs one workload on SQLite and on ClickHouse, at sizes where a user might switch stores."""

import contextlib
import os
import subprocess
import time
from pathlib import Path

from bench_support import fleet_load_command, fresh_daemon, print_row, report_count, scratch_folder
from cluster import Cluster
from scale import DAYS, measure

SIZES = [int(size) for size in os.environ.get("BENCH_SIZES", "10000000,50000000").split(",")]
REPLICAS = int(os.environ.get("BENCH_REPLICAS", "1"))


def cpu_seconds(pids):
    stats = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids]
    return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def wait_for_merges(nodes):
    """Waits up to five minutes for ClickHouse's background merges to finish after a fill."""
    quiet_seconds, deadline = 0, time.monotonic() + 300
    while nodes and quiet_seconds < 15 and time.monotonic() < deadline:
        time.sleep(1)
        is_merging = any(node.query("SELECT 1 FROM system.merges") for node in nodes)
        quiet_seconds = 0 if is_merging else quiet_seconds + 1


def measure_each_size(daemon, host, nodes, disk_bytes):
    results = {}
    pids_by_role = {"daemon": [daemon.process.pid], "nodes": [node.process.pid for node in nodes]}
    for size in SIZES:
        missing = size - report_count(host)
        before = {name: cpu_seconds(pids) for name, pids in pids_by_role.items()}
        seconds = float(
            subprocess.check_output(fleet_load_command(daemon, missing, days=DAYS, lean=True))
        )
        wait_for_merges(nodes)
        micros = {
            name: (cpu_seconds(pids_by_role[name]) - before[name]) / missing * 1e6
            for name in before
        }
        assert report_count(host) >= size
        row = results[size] = {
            "filled_per_second": missing / seconds,
            "cpu_micros": micros,
            "bytes": disk_bytes() / size,
            "peak_mb": daemon.peak_memory(),
        }
        print(
            f"at {size:,} reports: filled at {row['filled_per_second']:,.0f} a second, "
            f"{row['bytes']:.0f} B each, for {micros['daemon']:.1f} us of the daemon and "
            f"{micros['nodes']:.1f} of ClickHouse; the daemon's peak is {row['peak_mb']:.0f} MB",
            flush=True,
        )
        row["millis"] = measure(daemon, 1000, lean=True)
        for title, millis in row["millis"].items():
            print_row(title, f"{millis:.1f} ms")
    return results


def sqlite():
    with fresh_daemon("--max-disk-bytes", "none") as (daemon, host):
        return measure_each_size(daemon, host, [], daemon.disk_bytes)


def cluster():
    with contextlib.ExitStack() as stack:
        servers = stack.enter_context(Cluster(stack.enter_context(scratch_folder()), 2, REPLICAS))
        daemon, host = stack.enter_context(fresh_daemon("--store", servers.url()))
        sql = "SELECT sum(bytes_on_disk) FROM system.parts WHERE active"
        nodes = servers.nodes
        return measure_each_size(
            daemon, host, nodes, lambda: sum(int(node.query(sql)[0][0]) for node in nodes)
        )
