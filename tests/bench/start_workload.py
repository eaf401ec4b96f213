"""Prints the time and memory that importing and starting an agent cost a new process."""

import sys
import time


def resident_mb():
    with open("/proc/self/statm") as statm:
        return int(statm.read().split()[1]) * 4096 / (1 << 20)


memory, start = resident_mb(), time.perf_counter()
if sys.argv[1] == "treefall":
    import treefall

    treefall.init()
else:
    import sentry_sdk

    sentry_sdk.init("http://key@127.0.0.1:1/1")
print(f'{{"time": {(time.perf_counter() - start) * 1e3}, "memory": {resident_mb() - memory}}}')
