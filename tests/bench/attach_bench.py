"""Compares `treefall attach` and `core` with PyStack's native mode, and runs group_bench.cc."""

import json
import re
import statistics
import tempfile
import time
from pathlib import Path

from harness import BUILD, ROOT, Host, dotted, supported
from native import waiting
from ports import free_address

ROUNDS = 9
PYSTACK = ROOT / "build/venv/bin/pystack"
TARGET = """\
import os, threading

def descend(depth, at_the_bottom):
    return descend(depth - 1, at_the_bottom) if depth else at_the_bottom()

ready = threading.Barrier(9)
for _ in range(8):
    rest = lambda: (ready.wait(), threading.Event().wait())
    threading.Thread(target=descend, args=(20, rest), daemon=True).start()
descend(20, lambda: (ready.wait(), print("ready", flush=True), os.read(0, 1)))
"""
TASKS = """\
import asyncio, os

async def fetch(order, lock):
    async with lock:
        await asyncio.Event().wait()

async def handle(number, lock):
    order = {"id": number, "sku": "tea"}
    await fetch(order, lock)

async def main():
    lock = asyncio.Lock()
    tasks = [asyncio.ensure_future(handle(number, lock)) for number in range(10_000)]
    await asyncio.sleep(0)
    asyncio.get_running_loop().add_reader(0, os._exit, 0)
    print("ready", flush=True)
    await asyncio.wait(tasks)

asyncio.run(main())
"""


def median_millis(host, *command):
    times = []
    for _ in range(ROUNDS):
        start = time.perf_counter()
        host.call(*command)
        times.append(time.perf_counter() - start)
    return statistics.median(times) * 1e3


def median_pause_millis(host, pid):
    timings = [host.cli("attach", pid, "--timing").stderr for _ in range(ROUNDS)]
    return statistics.median(float(re.search(r"[\d.]+", text)[0]) for text in timings)


def measure(host, python):
    with waiting(host, python, host.write("tasks.py", TASKS)) as process:
        with_tasks = {
            "tasks_pause_ms": median_pause_millis(host, str(process.pid)),
            "tasks_attach_ms": median_millis(host, "treefall", "attach", str(process.pid)),
        }
    with waiting(host, python, host.write("target.py", TARGET)) as process:
        pid = str(process.pid)
        row = with_tasks | {
            "pause_ms": median_pause_millis(host, pid),
            "attach_ms": median_millis(host, "treefall", "attach", pid, "--all-frames"),
            "pystack_remote_ms": median_millis(host, PYSTACK, "remote", "--native", pid),
        }
        host.call("gdb", "-nx", "-batch", "-readnever", "-p", pid, "-ex", "gcore dump")
    return row | {
        "core_ms": median_millis(host, "treefall", "core", "dump", "--all-frames"),
        "pystack_core_ms": median_millis(host, PYSTACK, "core", "--native", "dump", python),
    }


def run():
    """Prints three tables, and returns their figures."""
    print(f"{'9 threads':16}{'attach':>9}{'PyStack':>10}{'pause':>10}{'core':>9}{'PyStack':>10}")
    results = {}
    with tempfile.TemporaryDirectory(dir=ROOT / "build") as name:
        host = Host(Path(name), free_address())
        for version, python in supported().items():
            row = results[dotted(version)] = measure(host, python)
            print(
                f"CPython {dotted(version):8}{row['attach_ms']:6.0f} ms"
                f"{row['pystack_remote_ms']:7.0f} ms{row['pause_ms']:7.1f} ms"
                f"{row['core_ms']:6.0f} ms{row['pystack_core_ms']:7.0f} ms",
                flush=True,
            )
        print(f"\n{'10,000 tasks':16}{'attach':>9}{'pause':>10}")
        for version, row in results.items():
            attach, pause = row["tasks_attach_ms"], row["tasks_pause_ms"]
            print(f"CPython {version:8}{attach:6.0f} ms{pause:7.1f} ms")
        printed = host.call(BUILD / "tests/bin/group_bench", "--benchmark_format=json").stdout
    sizes = {
        row["name"].split("/")[1]: row["cpu_time"] for row in json.loads(printed)["benchmarks"]
    }
    print("\nAdding to a C++ group:", ", ".join(f"{ns:.0f} ns at {n}" for n, ns in sizes.items()))
    return results | {"add_to_group_ns": sizes}
