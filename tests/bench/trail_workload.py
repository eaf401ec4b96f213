"""The program of the trail's benchmark. It prints one JSON object, of seconds on the processor.

trail_workload.py LENGTH
"""

import difflib
import json
import statistics
import sys
import time

import treefall
from workload import key_error

TURNS = 200_000
RAISES = 20_000
CAPTURES = 500


def loop():
    total = 0
    for number in range(TURNS):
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


def least(work):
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
    figures = {"loop": least(loop), "lines": 3 * TURNS, "difflib": least(compare)}
    figures["raise"] = least(catch) / RAISES
    figures["capture"] = statistics.median(capture() for _ in range(CAPTURES))
    assert treefall.flush(60)
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
