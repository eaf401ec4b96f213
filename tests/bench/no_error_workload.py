"""Times calls, tasks, threads and logging in a program that never raises. Prints JSON seconds."""

import asyncio
import json
import logging
import os
import sys
import threading
import time


def calls(depth=24):
    return 1 if depth < 2 else calls(depth - 1) + calls(depth - 2)


def tasks():
    async def step():
        await asyncio.sleep(0)

    async def main():
        for _ in range(10):
            await asyncio.gather(*(step() for _ in range(100)))

    asyncio.run(main())


def threads():
    for _ in range(100):
        thread = threading.Thread(target=int)
        thread.start()
        thread.join()


def logs():
    for number in range(1000):
        logging.info("order %d is paid", number)


def best_time(work):
    times = []
    for _ in range(7):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


if sys.argv[1] == "treefall":
    import treefall

    treefall.init()
logging.basicConfig(filename=os.devnull, level=logging.INFO)
print(json.dumps({work.__name__: best_time(work) for work in (calls, tasks, threads, logs)}))
