"""Asyncio tasks and greenlets as read from outside, compared with the process's own view."""

# ruff: noqa: F811 (the tests take the imported fixture as an argument)
import json
import sys

import pytest
from harness import eventually
from native import PROGRAMS, waiting
from test_attach import gcore, offline  # noqa: F401

AWAITS = {
    "direct": ["one"],
    "gather": ["one", "two"],
    "wait": ["one", "two"],
    "wait_for": ["two"],
    "shield": ["one"],
    "as_completed": ["one", "two"],
    "group": ["member"],
}
# The kind of object, its variable, and the task that holds it.
WAITS = {
    "order-tea": ("asyncio.Event", "STOCK", None),
    "order-cup": ("asyncio.Lock", "lock", "order-tea"),
    "order-pot": ("asyncio.Lock", "lock", "order-tea"),
    "left": ("asyncio.Lock", "second", "right"),
    "right": ("asyncio.Lock", "second", "left"),
    "after transaction": ("asyncio.Lock", "lock", "in transaction"),
    "after by hand": ("asyncio.Lock", "lock", None),
    "condition": ("asyncio.Condition", "condition", None),
    "after condition": ("asyncio.Lock", "lock._lock", "in condition"),
    "behind blocker": ("asyncio.Lock", "lock", "blocker"),
    "semaphore": ("asyncio.Semaphore", "lock", None),
    "queue": ("asyncio.Queue", "self.jobs", None),
    "sleep": ("asyncio.sleep", None, None),
    "future": ("asyncio.Future", "awaitable", None),
}


def by_name(report):
    tasks = {task["name"]: task for task in report["tasks"]}
    assert len(tasks) == len(report["tasks"])
    return tasks


def places(task):
    return [[frame["function"], frame["line"]] for frame in task["frames"]]


def assert_matches_view(report, view):
    tasks = by_name(report)
    assert tasks.keys() == view.keys()
    for name, task in tasks.items():
        assert (task["kind"], task["thread"]) == ("asyncio", view[name]["thread"]), name
        assert task["running"] == (name == "blocker")
        if task["running"]:
            assert task["frames"][0]["function"] == "block_the_loop"
        else:
            assert places(task) == view[name]["frames"], name
        expected = ["blocker"] if name.startswith("Task-") else AWAITS.get(name, [])
        assert task["awaits"] == expected, name
    waits = {name: tasks[name]["waits_for"] for name in WAITS}
    assert {name: (w["kind"], w["name"], w["owner_task"]) for name, w in waits.items()} == WAITS
    assert waits["order-cup"]["lock"] == waits["order-pot"]["lock"] != waits["left"]["lock"]
    assert tasks["not started"]["waits_for"] is None
    assert tasks["one"]["frames"][0]["locals"]["sku"] == "'tea'"
    assert tasks["one"]["frames"][0]["locals"].keys() == {"sku", "password"}
    assert "hunter2" not in json.dumps([task["frames"][0]["locals"] for task in tasks.values()])


def test_tasks_agree_with_asyncio_alive_and_as_a_core(offline, python):
    offline.env["MALLOC_ARENA_MAX"] = "1"  # Each arena adds 64 MiB to the core file.
    program = offline.write("app.py", (PROGRAMS / "stuck_tasks.py").read_bytes())
    with waiting(offline, python, program) as process:
        (alive,) = offline.rows("attach", str(process.pid), "--json")
        (bare,) = offline.rows("attach", str(process.pid), "--json", "--no-locals")
        (from_core,) = offline.rows("core", gcore(offline, str(process.pid)), "--json")
    for report in (alive, from_core):
        assert_matches_view(report, json.loads(process.first_line))
    assert not any(frame["locals"] for task in bare["tasks"] for frame in task["frames"])


def test_tasks_under_uvloop(offline):
    program = offline.write("app.py", (PROGRAMS / "stuck_tasks.py").read_bytes())
    with waiting(offline, sys.executable, program, "uvloop") as process:
        (report,) = offline.rows("attach", str(process.pid), "--json")
    assert_matches_view(report, json.loads(process.first_line))


MANY_TASKS = """\
import asyncio, os

async def handle(number, lock):
    order = {"id": number, "note": "x" * 200}
    async with lock:
        await asyncio.Event().wait()

async def audit(year):
    await asyncio.sleep(1000)

async def main():
    lock = asyncio.Lock()
    tasks = [asyncio.create_task(handle(n, lock), name=f"order-{n}") for n in range(9999, -1, -1)]
    tasks.append(asyncio.create_task(audit(2026), name="unusual"))
    await asyncio.sleep(0)
    asyncio.get_running_loop().add_reader(0, os._exit, 0)
    asyncio.get_running_loop().call_soon(lambda: print("stuck", flush=True))
    await asyncio.gather(*tasks)

asyncio.run(main())
"""


def test_ten_thousand_tasks_are_stored_and_the_unusual_ones_have_locals(host, any_python):
    with waiting(host, any_python, host.write("app.py", MANY_TASKS)) as process:
        host.cli("attach", str(process.pid), "--send")
    report = host.report()
    tasks = by_name(report)
    assert len(tasks) == 10_002
    assert len(tasks["Task-1"]["awaits"]) == 10_001
    assert {tasks[f"order-{n}"]["waits_for"]["owner_task"] for n in range(9999)} == {"order-9999"}
    assert tasks["order-9999"]["frames"][0]["locals"]["number"] == "9999"
    assert tasks["order-0"]["frames"][0]["locals"]["number"] == "0"
    assert tasks["unusual"]["frames"][0]["locals"] == {"year": "2026"}
    assert any("locals were read for only" in gap for gap in report["gaps"])


FAILING = """\
import asyncio, ctypes, sys, time, treefall

async def idle(sku):
    await asyncio.Event().wait()

async def main():
    task = asyncio.create_task(idle("tea"), name="order")
    await asyncio.sleep(0)
    treefall.init(hang_after=0.3 if sys.argv[1] == "hang" else None)
    sys.stdin.read() if sys.argv[1] == "hang" else ctypes.string_at(0)

asyncio.run(main())
"""


@pytest.mark.parametrize("failure", ["crash", "hang"])
def test_crashes_and_hangs_have_tasks(host, any_python, failure):
    program = host.write("app.py", "print(flush=True)\n" + FAILING)
    with waiting(host, any_python, program, failure):
        (report,) = host.wait_for(1)
    tasks = by_name(report)
    assert tasks["Task-1"]["running"]
    assert tasks["order"]["frames"][0]["locals"] == {"sku": "'tea'"}


# Overwrites words of the tasks, their coroutines and their futures with each other's addresses.
DAMAGED = """\
import asyncio, ctypes, gc, os, random, sys

async def nested(depth, lock):
    async with lock if depth == 0 else asyncio.Lock():
        await (nested(depth - 1, lock) if depth else asyncio.Event().wait())

async def main():
    gc.disable()
    lock = asyncio.Lock()
    tasks = [asyncio.ensure_future(nested(3, lock)) for _ in range(300)]
    tasks += [asyncio.ensure_future(asyncio.wait([asyncio.shield(task)])) for task in tasks]
    await asyncio.sleep(0)
    objects = [each for task in tasks for each in (task, task._fut_waiter, task.get_coro())]
    objects += [task.get_coro().cr_await for task in tasks]
    words = [id(each) for each in objects] + [0, 1, 2**63, 2**64 - 1] * 200
    random.seed(1)
    damage = [
        (ctypes.c_uint64.from_address(id(each) + random.randrange(8, each.__sizeof__(), 8)), word)
        for each in objects
        for word in (id(each), random.choice(words))
    ]
    for place, word in damage:
        place.value = word
    os.write(1, b"damaged\\n")
    os.read(0, 1)
    os._exit(0)

asyncio.run(main())
"""


def test_damaged_tasks_are_read_as_far_as_they_can_be(offline, python):
    with waiting(offline, python, offline.write("app.py", DAMAGED)) as process:
        (report,) = offline.rows("attach", str(process.pid), "--json")
    assert len(report["tasks"]) > 100
    assert [task["name"] for task in report["tasks"] if task["running"]] == ["Task-1"]


GREENLETS = """\
import gc, json, os, sys
import greenlet

def wait_for_stock(sku):
    return sorted([0], key=lambda _: wait())

if sys.argv[1] == "gevent":
    import gevent, gevent.event
    wait, spawn, sleep = gevent.event.Event().wait, gevent.spawn, gevent.sleep
elif sys.argv[1] == "eventlet":
    import eventlet, eventlet.event
    wait, spawn, sleep = eventlet.event.Event().wait, eventlet.spawn, eventlet.sleep
else:
    class Named(greenlet.greenlet): pass
    wait, sleep = greenlet.getcurrent().switch, float
    def spawn(function, *args):
        started = Named(function)
        started.switch(*args)
        return started

def report():
    view = {}
    for each in gc.get_objects() + frozen:
        frame = each.gr_frame if issubclass(type(each), greenlet.greenlet) else None
        frames = []
        while frame:
            frames.insert(0, [frame.f_code.co_name, frame.f_lineno])
            frame = frame.f_back
        if frames:
            view[id(each)] = frames
    print(json.dumps(list(view.values())), flush=True)
    os.read(0, 1)
    os._exit(0)

orders = [spawn(wait_for_stock, "tea")]
frozen = [greenlet.getcurrent(), *gc.get_objects()]
gc.freeze()
orders += [spawn(wait_for_stock, "cup"), spawn(str), greenlet.greenlet(str)]
orders[0].name = "order-tea"
sleep(0.01)
greenlet.greenlet(report).switch()
"""


@pytest.mark.parametrize("library", ["greenlet", "gevent", "eventlet"])
def test_greenlets_agree_with_their_own_frames(offline, library):
    program = offline.write("app.py", GREENLETS)
    with waiting(offline, sys.executable, program, library) as process:
        (report,) = offline.rows("attach", str(process.pid), "--json")
    tasks = by_name(report)
    assert sorted(map(places, tasks.values())) == sorted(json.loads(process.first_line))
    assert {(task["kind"], task["thread"]) for task in tasks.values()} == {
        ("greenlet", process.pid)
    }
    assert sum(name.startswith("main greenlet at 0x") for name in tasks) == 1
    frames = {frame["function"]: frame for frame in tasks["order-tea"]["frames"]}
    assert frames["wait_for_stock"]["locals"] == {"sku": "'tea'"}


PATCHED = """\
import os, sys
read = os.read
if sys.argv[1] == "gevent":
    import gevent.monkey; gevent.monkey.patch_all()
else:
    import eventlet; eventlet.monkey_patch()
import threading, time

plain, recursive = threading.Lock(), threading.RLock()

def hold(first, second):
    with first, second:
        time.sleep(1000)

threading.Thread(target=hold, args=(plain, recursive), name="holder").start()
threading.Thread(target=hold, args=(plain, None), name="plain").start()
threading.Thread(target=hold, args=(recursive, None), name="recursive").start()
time.sleep(0.01)
print(flush=True)
read(0, 1)
os._exit(0)
"""


@pytest.mark.parametrize("library", ["gevent", "eventlet"])
def test_patched_threads_have_their_names_and_locks(offline, library):
    with waiting(offline, sys.executable, offline.write("app.py", PATCHED), library) as process:
        (report,) = offline.rows("attach", str(process.pid), "--json")
    waits = {name: task["waits_for"] for name, task in by_name(report).items() if task["waits_for"]}
    assert {name: (w["kind"], w["name"], w["owner_task"]) for name, w in waits.items()} == {
        "plain": ("threading.Lock", "first", "holder"),
        "recursive": ("threading.RLock", "first", "holder"),
    }


GEVENT = """\
import os, gevent, gevent.event, gevent.lock, gevent.queue, gevent.socket

def start(name, function):
    started = gevent.spawn(function)
    started.name = name
    return started

def hold():
    with recursive:
        ready.wait()

ready, result = gevent.event.Event(), gevent.event.AsyncResult()
tickets, recursive = gevent.lock.Semaphore(0), gevent.lock.RLock()
jobs, full = gevent.queue.Queue(), gevent.queue.Queue(1, [0])
holder, second = start("holder", hold), start("recursive", hold)
start("result", lambda: result.get(timeout=1000))
start("semaphore", lambda: tickets.acquire())
start("put", lambda: full.put(1))
for number in range(100):
    start(f"get {number}", lambda: jobs.get())
start("join", lambda: holder.join())
start("joinall", lambda: gevent.joinall([holder, second]))
start("sleep", lambda: gevent.sleep(1000))
gevent.sleep(0.01)
print(flush=True)
gevent.socket.wait_read(0)
os._exit(0)
"""


def test_greenlets_wait_on_gevents_compiled_objects(offline):
    with waiting(offline, sys.executable, offline.write("app.py", GEVENT)) as process:
        command = ("attach", str(process.pid))
        shown = eventually(lambda: "Hub.run" in (text := offline.cli(*command).stdout) and text)
        (report,) = offline.rows(*command, "--json")
    tasks = by_name(report)
    waits = {name: task["waits_for"] for name, task in tasks.items() if task["waits_for"]}
    assert {name: (w["kind"], w["name"], w["owner_task"]) for name, w in waits.items()} == {
        "holder": ("gevent.Event", "ready", None),
        "recursive": ("gevent.RLock", "recursive", "holder"),
        "result": ("gevent.AsyncResult", "result", None),
        "semaphore": ("gevent.Semaphore", "tickets", None),
        "put": ("gevent.Queue", "full", None),
        **{f"get {number}": ("gevent.Queue", "jobs", None) for number in range(100)},
    }
    assert tasks["join"]["awaits"] == ["holder"]
    assert sorted(tasks["joinall"]["awaits"]) == ["holder", "recursive"]
    assert "_PyEval_EvalFrameDefault" not in shown


LIBRARIES = """\
import asyncio, os, socket
import aiohttp, anyio, httpx, sqlalchemy, tornado.locks

async def hold(lock):
    async with lock:
        await asyncio.Event().wait()

async def fetch(client):
    await client.get(url)

def query():
    engine.connect()

silent = socket.create_server(("127.0.0.1", 0))
url = "http://127.0.0.1:%d" % silent.getsockname()[1]
engine = sqlalchemy.create_engine("sqlite:///db", pool_size=1, max_overflow=0, pool_timeout=1000)
only_connection, early_lock = engine.connect(), anyio.Lock()

async def main():
    limits = httpx.Limits(max_connections=1)
    uses = {
        "anyio": (hold, early_lock),
        "limiter": (hold, anyio.CapacityLimiter(1)),
        "tornado": (hold, tornado.locks.Lock()),
        "httpx": (fetch, httpx.AsyncClient(limits=limits, timeout=None, trust_env=False)),
        "aiohttp": (fetch, aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=1))),
    }
    tasks = [
        asyncio.create_task(function(shared), name=f"{name} {number}")
        for number in (1, 2)
        for name, (function, shared) in uses.items()
    ]
    asyncio.get_running_loop().add_reader(0, os._exit, 0)
    print(flush=True)
    await asyncio.to_thread(query)

asyncio.run(main())
"""


def test_the_locks_and_connection_pools_of_libraries(offline):
    expected = {
        "anyio 2": ("anyio.Lock", "anyio 1"),
        "limiter 2": ("anyio.CapacityLimiter", None),
        "tornado 2": ("tornado.locks.Lock", "tornado 1"),
        "httpx 2": ("connection pool", None),
        "aiohttp 2": ("connection pool", None),
        "asyncio_0": ("connection pool", None),
    }

    def has_those_waits():
        (report,) = offline.rows("attach", str(process.pid), "--json")
        waits = {each["name"]: each["waits_for"] for each in report["threads"] + report["tasks"]}
        found = {name: (w["kind"], w["owner_task"]) for name, w in waits.items() if w}
        return found.items() >= expected.items() and report

    with waiting(offline, sys.executable, offline.write("app.py", LIBRARIES)) as process:
        report = eventually(has_those_waits)
    assert report["diagnosis"][0].endswith(" for engine.pool (connection pool)")


VALUES = """\
import asyncio, collections, enum, json, os, pathlib, uuid

class Size(enum.IntEnum):
    LARGE = 3

class Order:
    def __init__(self):
        self._total, self.lock = 0, asyncio.Lock()

async def main():
    size, path, key = Size.LARGE, pathlib.Path("/srv", "shop"), uuid.UUID(int=2**128 - 7)
    seen, none, recent = {4}, set(), collections.deque(range(100), 40)
    print(json.dumps({name: repr(value) for name, value in locals().items()}), flush=True)
    order, tasks = Order(), [asyncio.create_task(asyncio.sleep(1000), name="order-7")]
    asyncio.get_running_loop().add_reader(0, os._exit, 0)
    await tasks[0]

asyncio.run(main())
"""


def test_a_librarys_objects_show_no_internals(offline, python):
    def locals_of_main():
        main = by_name(offline.rows("attach", str(process.pid), "--json")[0])["Task-1"]
        return main["awaits"] and main["frames"][0]["locals"]

    with waiting(offline, python, offline.write("app.py", VALUES)) as process:
        shown = eventually(locals_of_main)
    assert shown == {
        **json.loads(process.first_line.replace(", maxlen=40", "")),
        "order": "Order(lock=<Lock>, _total=0)",
        "tasks": "[<Task order-7>]",
    }
