"""Kills the daemon, the proxy, the couriers and the applications at random while reports pour in.

Four hosts report to one daemon, each to its own project: directly, through nginx's `grpc_pass`,
over HTTP/1.1 under a sub-path, and from a flood that a small spool and a quota force to be counted.
Between kills, the daemon's disk sometimes fills up.
"""

import argparse
import contextlib
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from harness import BUILD, TIMEOUT, Daemon, Host, eventually
from ports import free_address
from proxies import nginx

# Raises and captures forever, with a pause after each BURST. It records what `capture` returned in
# the file `ids`, with a single write of 33 bytes.
FAILING_PROGRAM = """
    import itertools, os, time, treefall
    treefall.init(max_spool_bytes=int(os.environ.get("SPOOL_BYTES", 4 << 30)))
    ids = os.open("ids", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    burst = int(os.environ.get("BURST", 20))
    for number in itertools.count():
        try:
            raise (KeyError, ValueError, OSError)[number % 3](f"{os.getpid()} {number}")
        except Exception:
            os.write(ids, f"{treefall.capture() or 'counted':>32}\\n".encode())
        if number % burst == 0:
            time.sleep(0.01)
"""
# With these the flood's spool can empty, and nothing is removed to make room.
LAST_FLAGS = ("--max-disk-bytes", "none")
FLAGS = (*LAST_FLAGS, "--quota", "flood=50/s")


def check_each_is_stored_once(host, max_unrecorded, may_count=False):
    """Returns how many of the host's failures were stored, and how many were only counted."""
    # A kill can leave a partial id at the start of a line, so take only the last 32 characters.
    results = [line[-32:].strip() for line in (host.folder / "ids").read_text().split("\n")[:-1]]
    ids = [result for result in results if result != "counted"]
    assert len(set(ids)) == len(ids) and (may_count or len(ids) == len(results))

    def is_delivered():
        host.run(sys.executable, "import treefall; treefall.init()")
        time.sleep(0.5)
        return not list(host.spool.rglob("*.seg"))

    eventually(is_delivered)
    rows = host.rows("reports", "--json", "--limit", "0")
    stored = Counter(row["id"] for row in rows)
    assert set(ids) <= set(stored), f"{len(set(ids) - set(stored))} reports are lost"
    assert set(stored.values()) == {1} and len({row["message"] for row in rows}) == len(rows)
    types = Counter()
    for row in rows:
        types[row["type"]] += 1 + row["repeats"]
    total = sum(types.values())
    # An application that is killed after `capture` but before it records the result leaves one
    # extra failure.
    assert 0 <= total - len(results) <= max_unrecorded, (total, len(results))
    assert {issue["type"]: issue["reports"] for issue in host.rows("issues", "--json")} == types
    for field in ("host", "hour", "release"):
        assert sum(row["reports"] for row in host.rows("stats", "--json", "--by", field)) == total
    return Counter(stored=len(rows), counted=total - len(rows))


class FailingHost:
    """A host with two applications that fail all the time."""

    def __init__(self, folder, project, server, **env):
        (folder / project).mkdir()
        self.host = Host(folder / project, server)
        self.host.env |= {"TREEFALL_PROJECT": project, **env}
        self.program = self.host.write("storm.py", FAILING_PROGRAM)
        self.applications = [self._start(), self._start()]
        self.killed_applications = 0

    def _start(self):
        with (self.host.folder / "stderr").open("ab") as log:
            command = [sys.executable, self.program]
            return subprocess.Popen(command, env=self.host.env, cwd=self.host.folder, stderr=log)

    def _kill(self, application):
        application.kill()
        self.killed_applications += 1
        return application.wait(TIMEOUT)

    def kill_an_application(self):
        assert self._kill(self.applications.pop(0)) == -signal.SIGKILL
        self.applications.append(self._start())

    def kill_the_courier(self):
        with contextlib.suppress(ProcessLookupError):
            os.kill(eventually(self.host.couriers)[0], signal.SIGKILL)

    def stop(self):
        while self.applications:
            self._kill(self.applications.pop())

    def close(self):
        self.stop()
        shutil.rmtree(self.host.spool, ignore_errors=True)


class Proxy:
    """nginx in front of both of the daemon's ports, with its default limits."""

    def __init__(self, folder, daemon):
        self.grpc, self.http = free_address(), free_address()
        self._start = (
            lambda: nginx(
                folder, self.grpc, f"location / {{ grpc_pass {daemon.address}; }}", listen="http2"
            ),
            lambda: nginx(
                folder, self.http, f"location /errors/ {{ proxy_pass http://{daemon.http}/; }}"
            ),
        )
        self._running = contextlib.ExitStack()
        self.restart()

    def close(self):
        self._running.close()

    def restart(self):
        self.close()
        for start in self._start:
            self._running.enter_context(start())


class Volume:
    """A tmpfs that can be full on demand. It needs a private mount namespace."""

    def __init__(self, folder):
        self.folder, self.is_full = folder, False
        folder.mkdir()
        subprocess.run(
            ["mount", "-t", "tmpfs", "-o", "size=4g,mode=700", "none", folder], check=True
        )

    def set_full(self, is_full):
        self.is_full = is_full
        eventually(self._resize)  # It fails if the daemon has used more space in the meantime.

    def _resize(self):
        size = shutil.disk_usage(self.folder).used + (128 << 10) if self.is_full else "4g"
        command = ["mount", "-o", f"remount,size={size}", self.folder]
        return subprocess.run(command, capture_output=True).returncode == 0

    def close(self):
        subprocess.run(["umount", "--lazy", self.folder], check=True)


def kill_under_load(hosts, daemon, proxy, volume, kills, rng):
    """Kills `kills` processes, and returns how often each thing happened."""
    events = Counter()
    for number in range(kills):
        time.sleep(rng.uniform(0, 0.25))
        if volume and rng.random() < (0.15 if volume.is_full else 0.04):
            volume.set_full(not volume.is_full)
            events["full disks"] += volume.is_full
        victim = ("daemons", "couriers", "applications", "proxies")[number % 4]
        if victim == "daemons":
            daemon.process.kill()
            daemon.restart(*FLAGS)
        elif victim == "couriers":
            rng.choice(hosts).kill_the_courier()
        elif victim == "applications":
            rng.choice(hosts).kill_an_application()
        else:
            proxy.restart()
        events[victim] += 1
    return events


def run(folder, kills, seed, fills_disk=False):
    """Runs the soak test and checks its results. Returns the counts of events and of reports."""
    with contextlib.ExitStack() as stack:

        def closing(thing):
            return stack.enter_context(contextlib.closing(thing))

        daemon = Daemon(folder)
        volume = closing(Volume(daemon.data)) if fills_disk else None
        stack.callback(daemon.start(*FLAGS).stop)
        proxy = closing(Proxy(folder, daemon))
        hosts = [
            closing(FailingHost(folder, "direct", daemon.address, BURST="4")),
            closing(FailingHost(folder, "grpc", proxy.grpc, BURST="4")),
            closing(FailingHost(folder, "http", f"http://{proxy.http}/errors", BURST="4")),
            closing(
                FailingHost(folder, "flood", daemon.address, BURST="50", SPOOL_BYTES=str(2 << 20))
            ),
        ]
        for each in hosts:
            eventually(lambda: each.host.rows("reports", "--json", "--limit", "1"))  # noqa: B023
        events = kill_under_load(hosts, daemon, proxy, volume, kills, random.Random(seed))

        for each in hosts:
            each.stop()
        if volume:
            volume.set_full(False)
        daemon.restart(*LAST_FLAGS)
        reports = Counter()
        for each in hosts:
            is_flood = each is hosts[-1]
            reports += check_each_is_stored_once(each.host, each.killed_applications, is_flood)
        assert daemon.stop() == 0
        subprocess.run(
            [BUILD / "bin/treefalld", "--data", daemon.data, "--check"],
            check=True,
            stdout=subprocess.DEVNULL,
        )
        return events, reports


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    arguments = parser.parse_args()
    print(f"seed {arguments.seed}", flush=True)
    with tempfile.TemporaryDirectory(dir=BUILD) as name:
        events, reports = run(Path(name), arguments.kills, arguments.seed, fills_disk=True)
    print(", ".join(f"{count} {event}" for event, count in sorted(events.items())))
    print(
        f"{arguments.kills:,} kills; {reports['stored']:,} reports are stored and "
        f"{reports['counted']:,} repeats are counted, each exactly once"
    )
