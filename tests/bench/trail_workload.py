"""The program that trail.py measures. It prints its timings, in seconds, as one JSON object.

trail_workload.py LENGTH
"""

import difflib
import json
import statistics
import sys
import time

import treefall
from workload import key_error

ITERATIONS = 200_000
RAISES = 20_000
CAPTURES = 500


def loop():
    total = 0
    for number in range(ITERATIONS):
        total += number
        total &= 0xFFFF


def compare():
    before = [f"line {number} of the order\n" for number in range(40)]
    list(difflib.ndiff(before, [line.replace("order", "offer") for line in before]))


def catch():
    for number in range(RAISES):
        try:
            {}[number]
        except KeyError:
            pass


def best_cpu_time(work):
    times = []
    for _ in range(3):
        before = time.process_time()
        work()
        times.append(time.process_time() - before)
    return min(times)


def capture():
    error = key_error(0)
    before = time.perf_counter()
    assert treefall.capture(error)
    return time.perf_counter() - before


def main(length):
    treefall.init(locals=False, trail=int(length))
    figures = {
        "loop": best_cpu_time(loop),
        "lines": 3 * ITERATIONS,
        "difflib": best_cpu_time(compare),
    }
    figures["raise"] = best_cpu_time(catch) / RAISES
    figures["capture"] = statistics.median(capture() for _ in range(CAPTURES))
    assert treefall.flush(60)
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
