"""Measures a C++ throw that is caught: alone, after `Init`, and under `treefall run`."""

import math

from bench_support import HERE, fresh_daemon, print_row
from harness import BUILD, ROOT

ROUNDS = 15
DEPTHS = (10, 50, 200, 1000)
# The frames above the catch, and the frames from there to the throw.
SHAPES = ["1:1", *(f"{depth}:1" for depth in DEPTHS), *(f"1:{depth}" for depth in DEPTHS)]
SHAPES.append("1000:1000")
WITH_INIT = ["-DWITH_INIT", f"-I{ROOT}/agent/cpp/include", f"-L{BUILD}/lib", "-ltreefall"]
COMMANDS = {"alone": ["./plain"], "init": ["./linked"], "run": ["treefall", "run", "--", "./plain"]}


def measure(host, threads):
    """The nanoseconds for each shape and command, in the fastest run. The commands take turns."""
    rows = {shape: dict.fromkeys(COMMANDS, math.inf) for shape in SHAPES}
    for _ in range(ROUNDS):
        for name, command in COMMANDS.items():
            printed = host.call(*command, str(threads), *SHAPES).stdout
            for row, nanos in zip(rows.values(), printed.split()):
                row[name] = min(row[name], float(nanos))
    return rows


def run():
    """Prints a table for each build and number of threads, and returns the figures."""
    results = {}
    with fresh_daemon() as (_, host):
        for flag in ("-fomit-frame-pointer", "-fno-omit-frame-pointer"):
            build = ["g++", "-std=c++20", "-O2", flag, HERE / "throw_workload.cc"]
            host.call(*build, "-o", "plain")
            host.call(*build, "-o", "linked", *WITH_INIT, f"-Wl,-rpath,{BUILD}/lib")
            for threads in (1, 4):
                title = f"{flag} threads={threads}"
                print_row(title, "alone", "Init", "run")
                results[title] = measure(host, threads)
                for shape, row in results[title].items():
                    ratios = (f"{row[name] / row['alone']:.2f} times" for name in ("init", "run"))
                    print_row(f"  above:between {shape}", f"{row['alone'] / 1e3:.2f} us", *ratios)
    return results
