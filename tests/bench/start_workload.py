"""Prints what importing and starting an agent costs a program that has imported nothing else."""

import sys
import time


def resident():
    with open("/proc/self/statm") as statm:
        return int(statm.read().split()[1]) * 4096 / (1 << 20)


memory, start = resident(), time.perf_counter()
if sys.argv[1] == "treefall":
    import treefall

    treefall.init()
else:
    import sentry_sdk

    sentry_sdk.init("http://key@127.0.0.1:1/1")
print(f'{{"time": {(time.perf_counter() - start) * 1e3}, "memory": {resident() - memory}}}')
