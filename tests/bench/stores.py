"""SQLite and a ClickHouse cluster on the same work, at sizes where one would think of moving."""

import contextlib
import os
import subprocess
import time
from pathlib import Path

from bench_support import fleet_load, found, fresh, scratch, show
from cluster import Cluster
from scale import DAYS, measure

SIZES = [int(size) for size in os.environ.get("BENCH_SIZES", "10000000,50000000").split(",")]
REPLICAS = int(os.environ.get("BENCH_REPLICAS", "1"))


def cpu_seconds(pids):
    stats = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids]
    return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def settle(nodes):
    """Lets the merges that a fill has left finish, for five minutes at most."""
    quiet, deadline = 0, time.monotonic() + 300
    while nodes and quiet < 15 and time.monotonic() < deadline:
        time.sleep(1)
        is_merging = any(node.query("SELECT 1 FROM system.merges") for node in nodes)
        quiet = 0 if is_merging else quiet + 1


def grow(daemon, host, nodes, disk_bytes):
    results = {}
    parties = {"daemon": [daemon.process.pid], "nodes": [node.process.pid for node in nodes]}
    for size in SIZES:
        more = size - found(host)
        before = {name: cpu_seconds(pids) for name, pids in parties.items()}
        seconds = float(subprocess.check_output(fleet_load(daemon, more, days=DAYS, lean=True)))
        settle(nodes)
        micros = {name: (cpu_seconds(parties[name]) - before[name]) / more * 1e6 for name in before}
        assert found(host) >= size
        row = results[size] = {
            "filled_per_second": more / seconds,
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
            show(title, f"{millis:.1f} ms")
    return results


def sqlite():
    with fresh("--max-disk-bytes", "none") as (daemon, host):
        return grow(daemon, host, [], daemon.disk_bytes)


def cluster():
    with contextlib.ExitStack() as stack:
        servers = stack.enter_context(Cluster(stack.enter_context(scratch()), 2, REPLICAS))
        daemon, host = stack.enter_context(fresh("--store", servers.url()))
        sql = "SELECT sum(bytes_on_disk) FROM system.parts WHERE active"
        nodes = servers.nodes
        return grow(daemon, host, nodes, lambda: sum(int(node.query(sql)[0][0]) for node in nodes))
