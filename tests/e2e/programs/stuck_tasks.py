"""Leaves asyncio tasks stuck in many ways, and prints its own view of them as JSON."""

import asyncio
import contextlib
import gc
import inspect
import json
import os
import sys
import threading
import types

TASKS = []
STOCK = None


class NamedTask(asyncio.Task):
    pass


def start(name, awaitable, task_class=asyncio.Task):
    TASKS.append(task_class(awaitable, name=name))
    return TASKS[-1]


async def idle(sku="tea", password="hunter2-is-secret"):
    await STOCK.wait()


async def wait_on(awaitable):
    await awaitable


async def fetch_price(lock):
    async with lock:
        await idle()


async def take_both(first, second):
    async with first:
        await asyncio.sleep(0)
        async with second:
            pass


@contextlib.asynccontextmanager
async def transaction(lock):
    async with lock:
        yield


async def take_by_hand(lock):
    await lock.acquire()
    await idle()


async def wait_for_change(condition):
    async with condition:
        await condition.wait()


async def rows():
    await idle()
    yield 1


async def read_rows():
    async for _ in rows():
        pass


class Delegate:
    def __await__(self):
        yield from idle().__await__()


class Sender:
    def __await__(self):
        inner = idle()
        while True:
            yield inner.send(None)


@types.coroutine
def old_style():
    yield from idle()


class Shop:
    def __init__(self):
        self.jobs = asyncio.Queue()

    async def work(self):
        await self.jobs.get()


async def in_group():
    async with asyncio.TaskGroup() as group:
        TASKS.append(group.create_task(idle(), name="member"))


async def in_order(tasks):
    for task in asyncio.as_completed(tasks):
        await task


async def start_all():
    global STOCK
    STOCK = asyncio.Event()
    lock, left, right, wrapped, by_hand = (asyncio.Lock() for _ in range(5))
    for sku in ("tea", "cup", "pot"):
        start(f"order-{sku}", fetch_price(lock))
    start("left", take_both(left, right))
    start("right", take_both(right, left), asyncio.tasks._PyTask)
    start("in transaction", fetch_price(transaction(wrapped)))
    start("after transaction", fetch_price(wrapped))
    start("by hand", take_by_hand(by_hand))
    start("after by hand", fetch_price(by_hand))
    condition = asyncio.Condition()
    start("condition", wait_for_change(condition))
    start("in condition", fetch_price(condition))
    start("after condition", fetch_price(condition))
    start("semaphore", fetch_price(asyncio.Semaphore(0)))
    start("queue", Shop().work())
    start("sleep", asyncio.sleep(1000))
    start("future", wait_on(asyncio.Future()))
    start("async generator", read_rows())
    start("delegate", wait_on(Delegate()))
    start("sender", wait_on(Sender()))
    start("old style", wait_on(old_style()))
    one, two = start("one", idle(), NamedTask), start("two", idle(), asyncio.tasks._PyTask)
    start("direct", wait_on(one), asyncio.tasks._PyTask)
    start("gather", wait_on(asyncio.gather(one, asyncio.gather(asyncio.shield(two)))))
    start("wait", asyncio.wait([one, two]))
    start("wait_for", asyncio.wait_for(two, 1000))
    start("shield", wait_on(asyncio.shield(one)))
    start("as_completed", in_order([one, two]))
    if sys.version_info >= (3, 11):
        start("group", in_group())
    start("done", asyncio.sleep(0))
    start("cancelled", idle()).cancel()
    for _ in range(10):
        await asyncio.sleep(0)


def frames_of(awaited):
    """Follows an await chain as Python shows it."""
    frames = []
    while awaited is not None:
        kind = type(awaited).__name__
        if kind in ("coroutine_wrapper", "async_generator_asend"):
            awaited = gc.get_referents(awaited)[0]
            continue
        prefix = {"coroutine": "cr", "generator": "gi", "async_generator": "ag"}.get(kind)
        if prefix is None:
            break
        frame = getattr(awaited, f"{prefix}_frame")
        frames.append([frame.f_code.co_name, frame.f_lineno])
        awaited = getattr(awaited, "gi_yieldfrom" if prefix == "gi" else f"{prefix}_await")
        awaited = awaited or frame.f_locals.get("inner")
    return frames


def describe(loop, thread):
    return {
        task.get_name(): {"thread": thread.native_id, "frames": frames_of(task.get_coro())}
        for task in asyncio.all_tasks(loop)
    }


async def block_the_loop(lock, started):
    async with lock:
        start("behind blocker", fetch_price(lock))
        await asyncio.sleep(0)
        start("not started", idle())
        started.release()
        threading.Event().wait()


async def run_second_loop(loops, started):
    loops.append(asyncio.get_running_loop())
    await start("blocker", block_the_loop(asyncio.Lock(), started))


def report(loop, second_loop, second):
    view = describe(loop, threading.main_thread()) | describe(second_loop, second)
    assert inspect.getcoroutinestate(TASKS[-1].get_coro()) == "CORO_CREATED"
    print(json.dumps(view), flush=True)


def main():
    if sys.argv[1:] == ["uvloop"]:
        import uvloop

        asyncio.set_event_loop_policy(uvloop.EventLoopPolicy())
    loop = asyncio.new_event_loop()
    loop.run_until_complete(start_all())
    loops, started = [], threading.Semaphore(0)
    second = threading.Thread(
        target=asyncio.run, args=(run_second_loop(loops, started),), daemon=True
    )
    second.start()
    started.acquire()
    loop.add_reader(0, os._exit, 0)
    loop.call_soon(report, loop, loops[0], second)
    loop.run_forever()


main()
