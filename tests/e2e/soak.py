"""Kills the daemon, the courier and the applications at random while reports pour in."""

import argparse
import contextlib
import os
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from harness import BUILD, TIMEOUT, Daemon, Host, eventually

APPLICATIONS = 2
# Raises and captures forever. It records each id that `capture` returns in the file `ids`, with
# a single write.
FAILING_PROGRAM = """
    import itertools, os, time, treefall
    treefall.init(max_spool_bytes=4 << 30)
    ids = os.open("ids", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    for number in itertools.count():
        try:
            raise (KeyError, ValueError, OSError)[number % 3](f"{os.getpid()} {number}")
        except Exception:
            os.write(ids, f"{treefall.capture()}\\n".encode())
        if number % 20 == 0:
            time.sleep(0.01)
"""


def kill_under_load(host, daemon, kills, rng):
    """Kills `kills` processes, and returns the number of kills for each kind of process."""
    program = host.write("storm.py", FAILING_PROGRAM)

    def start():
        return subprocess.Popen([sys.executable, program], env=host.env, cwd=host.folder)

    applications, killed = [start() for _ in range(APPLICATIONS)], Counter()
    try:
        eventually(lambda: host.rows("reports", "--json", "--limit", "1"))
        for number in range(kills):
            time.sleep(rng.uniform(0, 0.25))
            victim = ("daemon", "courier", "application")[number % 3]
            if victim == "daemon":
                daemon.process.kill()
                daemon.restart()
            elif victim == "courier":
                with contextlib.suppress(ProcessLookupError):
                    os.kill(eventually(host.couriers)[0], signal.SIGKILL)
            else:
                application = applications.pop(rng.randrange(APPLICATIONS))
                application.kill()
                assert application.wait(TIMEOUT) == -signal.SIGKILL
                applications.append(start())
            killed[victim] += 1
    finally:
        for application in applications:
            application.kill()
            application.wait(TIMEOUT)
    return killed


def check_each_is_stored_once(host, max_unrecorded):
    # A kill can leave a partial id at the start of a line, so take only the last 32 characters.
    recorded = [line[-32:] for line in (host.folder / "ids").read_text().split("\n")[:-1]]
    assert "None" not in recorded and len(set(recorded)) == len(recorded)

    def is_delivered():
        host.run(sys.executable, "import treefall; treefall.init()")
        time.sleep(0.5)
        return not list(host.spool.rglob("*.seg"))

    eventually(is_delivered)
    rows = host.rows("reports", "--json", "--limit", "0")
    stored = Counter(row["id"] for row in rows)
    assert set(recorded) <= set(stored), f"{len(set(recorded) - set(stored))} reports are lost"
    assert set(stored.values()) == {1} and len({row["message"] for row in rows}) == len(rows)
    # An application that is killed after `capture` but before it records the id leaves one extra
    # report.
    assert len(stored) - len(recorded) <= max_unrecorded
    types = Counter(row["type"] for row in rows)
    assert {issue["type"]: issue["reports"] for issue in host.rows("issues", "--json")} == types
    for field in ("host", "hour", "release"):
        assert sum(row["reports"] for row in host.rows("stats", "--json", "--by", field)) == len(
            rows
        )
    return len(rows)


def check_results(host, daemon, killed):
    reports = check_each_is_stored_once(host, killed["application"] + APPLICATIONS)
    assert daemon.stop() == 0
    with contextlib.closing(sqlite3.connect(daemon.data / "treefall.db")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    return reports


def run(folder, kills, seed):
    """Runs the soak test, checks that each report is stored once, and returns their number."""
    daemon = Daemon(folder).start()
    host = Host(folder, daemon.address)
    try:
        return check_results(
            host, daemon, kill_under_load(host, daemon, kills, random.Random(seed))
        )
    finally:
        shutil.rmtree(host.spool, ignore_errors=True)
        daemon.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    arguments = parser.parse_args()
    print(f"seed {arguments.seed}", flush=True)
    with tempfile.TemporaryDirectory(dir=BUILD) as name:
        reports = run(Path(name), arguments.kills, arguments.seed)
    print(f"{arguments.kills} kills; each of {reports:,} reports is stored exactly once")
