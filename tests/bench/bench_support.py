"""Helpers that the benchmarks share."""

import contextlib
import json
import re
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

from harness import BUILD, ROOT, Daemon, Host

HERE = Path(__file__).resolve().parent
ROUNDS = 3


@contextlib.contextmanager
def scratch_folder():
    """A temporary folder on the checkout's disk, because /tmp may be in memory."""
    with tempfile.TemporaryDirectory(dir=ROOT / "build") as name:
        yield Path(name)


@contextlib.contextmanager
def fresh_daemon(*flags):
    """A new daemon, and a host that reports to it."""
    with scratch_folder() as folder:
        daemon = Daemon(folder).start(*flags)
        host = Host(folder, daemon.address)
        try:
            yield daemon, host
        finally:
            shutil.rmtree(host.spool, ignore_errors=True)
            daemon.stop()


def median_of_runs(measure, *arguments, rounds=ROUNDS):
    """Calls `measure` `rounds` times, and returns the median of each figure in its result."""
    runs = [measure(*arguments) for _ in range(rounds)]
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def run_workload(host, script, *arguments):
    return json.loads(host.call(sys.executable, HERE / script, *map(str, arguments)).stdout)


def report_count(host):
    """The number of reports that the daemon has counted, in all projects."""
    return sum(row["reports"] for row in host.rows("stats", "--by", "project", "--json"))


def fleet_load_command(daemon, reports, *, days=0, per_second=0, lean=False):
    port = daemon.address.rpartition(":")[2]
    numbers = (reports, days, per_second, int(lean))
    return [BUILD / "tests/bin/fleet_load", port, *map(str, numbers)]


def pss_megabytes(pids):
    """The total memory of these processes in MiB, counting each shared page once."""
    texts = [Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids]
    return sum(int(re.search(r"^Pss:\s*(\d+)", text, re.M)[1]) for text in texts) / 1024


def print_row(title, *cells):
    print(f"{title:34}" + "".join(f"{cell:>15}" for cell in cells), flush=True)
