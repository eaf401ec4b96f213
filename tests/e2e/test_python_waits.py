"""The names of Python's threads, the locks that they wait for, and sub-interpreters."""

# ruff: noqa: F811 (the tests take the imported fixture as an argument)
import json

from harness import eventually
from native import PROGRAMS, waiting
from test_attach import gcore, offline  # noqa: F401

JOINER = "joiner with a name of more than 15 bytes: é"
# The kind of object, its variable, and the thread that holds it.
WAITS = {
    "payer": ("threading.RLock", "second", "auditor"),
    "auditor": ("threading.RLock", "second", "payer"),
    "left": ("threading.Lock", "second", "right"),
    "right": ("threading.Lock", "second", "left"),
    "by hand": ("threading.Lock", "by_hand", None),
    "condition": ("threading.Condition", "changed", None),
    "in condition": ("threading.Event", "forever", None),
    "after condition": ("threading.RLock", "lock._lock", "in condition"),
    "semaphore": ("threading.Semaphore", "lock", None),
    "queue": ("queue.Queue", "self.jobs", None),
    "simple queue": ("queue.SimpleQueue", None, None),
    "future": ("concurrent.futures.Future", None, None),
    JOINER: ("threading.Thread.join", "payer", "payer"),
    "importer": ("threading.Event", "forever", None),
    "second importer": ("import lock", "slow_module", "importer"),
    "finder": ("threading.Event", "forever", None),
    "after finder": ("global import lock", None, "finder"),
}


def waits_of(report):
    names = {thread["id"]: thread["name"] for thread in report["threads"]}
    return {
        thread["name"]: (wait["kind"], wait["name"], names.get(wait["owner"]))
        for thread in report["threads"]
        if (wait := thread["waits_for"])
    }


def attach_when(host, process, is_settled):
    """Attaches until the process's threads have reached the places where they block."""

    def settled_report():
        (report,) = host.rows("attach", str(process.pid), "--json")
        return is_settled(report) and report

    return eventually(settled_report)


def test_threads_have_their_names_and_locks_alive_and_as_a_core(offline, python):
    def are_all_blocked(report):
        waits = waits_of(report)
        return waits.keys() >= WAITS.keys() and all(kind != "GIL" for kind, _, _ in waits.values())

    offline.env["MALLOC_ARENA_MAX"] = "1"  # Each arena adds 64 MiB to the core file.
    program = offline.write("app.py", (PROGRAMS / "stuck_threads.py").read_bytes())
    with waiting(offline, python, program) as process:
        alive = attach_when(offline, process, are_all_blocked)
        (from_core,) = offline.rows("core", gcore(offline, str(process.pid)), "--json")
    for report in (alive, from_core):
        ids = {thread["name"]: thread["id"] for thread in report["threads"]}
        assert ids == json.loads(process.first_line)
        assert waits_of(report) == WAITS


GIL = """\
import ctypes, os, threading, time

def spin():
    while True: time.sleep(0.001)

threading.Thread(target=spin, name="starved", daemon=True).start()
print(flush=True)
ctypes.PyDLL(None).getchar()
os._exit(0)
"""


def test_a_thread_waits_for_the_holder_of_the_gil(offline, python):
    with waiting(offline, python, offline.write("app.py", GIL)) as process:
        report = attach_when(
            offline, process, lambda r: r["threads"][0]["holds_gil"] and waits_of(r)
        )
    assert waits_of(report) == {"starved": ("GIL", None, "MainThread")}


AT_EXIT = """\
import os, threading

threading.Thread(target=os.read, args=(0, 1), name="reader").start()
print(flush=True)
"""


def test_the_main_thread_waits_for_another_at_exit(offline, python):
    with waiting(offline, python, offline.write("app.py", AT_EXIT)) as process:
        report = attach_when(
            offline, process, lambda r: waits_of(r).get("MainThread", ["GIL"])[0] != "GIL"
        )
    assert waits_of(report)["MainThread"] == ("threading.Thread.join", None, "reader")


SUB_INTERPRETER = """\
import os, sys, threading

if sys.version_info >= (3, 13):
    import _interpreters as interpreters
else:
    import _xxsubinterpreters as interpreters

def host(interpreter):
    interpreters.run_string(interpreter, '''if True:
        import os
        def inside():
            os.write(1, b"inside\\\\n")
            os.read(0, 1)
            os._exit(0)
        inside()''')

interpreter = interpreters.create()
threading.Thread(target=host, args=(interpreter,), name="host").start()
threading.Event().wait()
"""


def test_the_frames_of_a_sub_interpreter_are_on_the_thread_that_runs_it(offline, python):
    with waiting(offline, python, offline.write("app.py", SUB_INTERPRETER)) as process:
        (report,) = offline.rows("attach", str(process.pid), "--json")
    functions = {
        thread["name"]: [f["function"] for f in thread["frames"] if f["language"] == "python"]
        for thread in report["threads"]
    }
    assert functions.keys() == {"MainThread", "host"}
    assert functions["host"][-3:] == ["host", "<module>", "inside"]
    assert "inside" not in functions["MainThread"]


POOLS = """\
import multiprocessing, os, threading
from concurrent.futures import ThreadPoolExecutor

def start(name, target, *args):
    threading.Thread(target=target, args=args, name=name, daemon=True).start()

def hold(lock):
    with lock:
        holding.release()
        forever.wait()

def await_other(name):
    submitted.wait()
    future = futures[name]
    future.result()

holding, forever, submitted = threading.Semaphore(0), threading.Event(), threading.Event()
shared, jobs = multiprocessing.Lock(), multiprocessing.Queue()
tickets, recursive = multiprocessing.Semaphore(0), multiprocessing.RLock()
start("holder", hold, shared), start("recursive holder", hold, recursive)
holding.acquire(), holding.acquire()
start("shared", hold, shared), start("recursive", hold, recursive)
start("semaphore", lambda: tickets.acquire())
for number in range(3):
    start(f"consumer {number}", lambda: jobs.get())
left, right, small = (ThreadPoolExecutor(1, name) for name in ("left", "right", "small"))
futures = {"a": left.submit(await_other, "b"), "b": right.submit(await_other, "a")}
submitted.set()
small.submit(lambda: small.submit(int).result())
print(flush=True)
os.read(0, 1)
os._exit(0)
"""


def test_futures_and_the_locks_of_multiprocessing(offline, python):
    def are_all_blocked(report):
        kinds = [kind for kind, _, _ in waits_of(report).values()]
        return len(kinds) == 10 and kinds.count("threading.Event") == 2 and "GIL" not in kinds

    with waiting(offline, python, offline.write("app.py", POOLS)) as process:
        report = attach_when(offline, process, are_all_blocked)
    waits = waits_of(report)
    assert waits["shared"] == ("multiprocessing.Lock", "lock", "holder")
    assert waits["recursive"] == ("multiprocessing.RLock", "lock", "recursive holder")
    assert waits["semaphore"] == ("multiprocessing.Semaphore", "tickets", None)
    assert waits["left_0"] == ("concurrent.futures.Future", "future", "right_0")
    assert waits["small_0"] == ("own thread pool", "small", None)
    # The third consumer is reading the pipe.
    assert list(waits.values()).count(("multiprocessing.Queue", "jobs", None)) == 2
    assert report["diagnosis"][0] == "left_0 and right_0 are deadlocked"
    assert "jobs" not in str(report["diagnosis"])


FORKED = """\
import logging, os, threading

cache, is_held = threading.RLock(), threading.Event()

def hold():
    with cache:
        is_held.set()
        os.read(0, 1)
        os.kill(child, 9)

threading.Thread(target=hold).start()
is_held.wait()
if (child := os.fork()) == 0:
    handler = logging.Handler()
    handler.lock = cache
    handler.acquire()
print(child, flush=True)
"""


def test_a_lock_that_was_held_during_a_fork(offline, python):
    with waiting(offline, python, offline.write("app.py", FORKED)) as process:
        command = ("attach", process.first_line.strip(), "--json")
        (sentence,) = eventually(lambda: offline.rows(*command)[0]["diagnosis"])
    assert sentence.endswith("held by a thread that has ended or was lost in a fork")
