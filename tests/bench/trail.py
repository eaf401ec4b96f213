"""Measures what the trail costs a running program and a capture, on each supported CPython."""

import json
import shutil
import statistics
import tempfile
from pathlib import Path

from harness import Daemon, Host, dotted, supported

HERE = Path(__file__).resolve().parent
ROUNDS = 3
LENGTH = 100


def median_of_runs(host, python, length):
    command = (python, HERE / "trail_workload.py", str(length))
    runs = [json.loads(host.call(*command).stdout) for _ in range(ROUNDS)]
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def measure(host, python):
    off, on = median_of_runs(host, python, 0), median_of_runs(host, python, LENGTH)
    return {
        "ns_a_line": (on["loop"] - off["loop"]) / on["lines"] * 1e9,
        "loop_ratio": on["loop"] / off["loop"],
        "difflib_ratio": on["difflib"] / off["difflib"],
        "ns_a_raise": (on["raise"] - off["raise"]) * 1e9,
        "capture_off_us": off["capture"] * 1e6,
        "capture_on_us": on["capture"] * 1e6,
    }


def run():
    """Prints a table, and returns its figures by version."""
    print(
        f"{f'trail={LENGTH}':14}{'a line':>10}{'a loop':>9}{'difflib':>9}{'a raise':>11}  capture"
    )
    results = {}
    with tempfile.TemporaryDirectory(dir=HERE.parents[1] / "build") as name:
        daemon = Daemon(Path(name)).start()
        host = Host(Path(name), daemon.address)
        try:
            for version, python in {key[:2]: path for key, path in supported().items()}.items():
                row = results[dotted(version)] = measure(host, python)
                print(
                    f"CPython {dotted(version):6}{row['ns_a_line']:7.0f} ns"
                    f"{row['loop_ratio']:8.1f}x{row['difflib_ratio']:8.1f}x"
                    f"{row['ns_a_raise']:8.0f} ns"
                    f"  {row['capture_off_us']:.1f} to {row['capture_on_us']:.1f} us",
                    flush=True,
                )
        finally:
            shutil.rmtree(host.spool, ignore_errors=True)
            daemon.stop()
    return results
