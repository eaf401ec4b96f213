"""What `attach` and `core` say about a stuck process: locks, the diagnosis, and `--children`."""

import os
import re
import signal
import subprocess
from pathlib import Path

import pytest
from harness import eventually
from native import PROGRAMS, app_functions, compiled, waiting
from protocol_client import Client
from test_attach import gcore, offline, states  # noqa: F401

MUTEX, RWLOCK = "pthread_mutex_t", "pthread_rwlock_t"
# By thread: the kind of lock, its variable, and the thread that holds it.
WAITS = {
    "main": None,
    "sleeper": None,
    "joined": None,
    "plain": (MUTEX, "bank::plain", "main"),
    "recursive": (MUTEX, "bank::recursive", "main"),
    "timed": (MUTEX, "bank::timed", "main"),
    "member": (MUTEX, "bank::vault+16", "main"),
    "checked": (MUTEX, "bank::checked", "main"),
    "adaptive": (MUTEX, "bank::adaptive", "main"),
    "robust": (MUTEX, "bank::robust", "main"),
    "inheriting": (MUTEX, "bank::inheriting", "main"),
    "shared": (MUTEX, None, "main"),
    "reader": (RWLOCK, "bank::written", "main"),
    "writer": (RWLOCK, "bank::written", "main"),
    "after-reader": (RWLOCK, "bank::read", None),
    "stream": ("FILE", None, "main"),
    "orphan": (MUTEX, "bank::abandoned", None),
    "condition": ("pthread_cond_t", "bank::changed", None),
    "semaphore": ("futex", "bank::tickets", None),
    "joiner": ("pthread_join", None, "joined"),
    "twice": (MUTEX, None, "twice"),
    "payer": (MUTEX, "bank::ledger", "auditor"),
    "auditor": (MUTEX, "bank::accounts", "payer"),
    "to-right": (MUTEX, "bank::right", "to-left"),
    "to-left": (MUTEX, "bank::left", "to-right"),
}
CONTAINER = ("unshare", "--map-root-user", "--pid", "--mount-proc", "--kill-child")


def locks(*flags):
    return compiled("-std=c++20", "-pthread", *flags, source=PROGRAMS / "locks.cc")


def asleep(pid):
    eventually(lambda: states(pid) == {"S"})
    return str(pid)


def children_of(pid):
    return [int(each) for each in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def assert_waits(report, names, with_symbols=True):
    """`names` maps ids to the threads' names, which a core file lacks."""
    assert set(names.values()) == set(WAITS)
    for thread in report["threads"]:
        name, wait = names[thread["id"]], thread["waits_for"]
        if WAITS[name] is None:
            assert wait is None, name
            continue
        kind, variable, owner = WAITS[name]
        assert (wait["kind"], wait["owner"] and names[wait["owner"]]) == (kind, owner), name
        assert kind == "FILE" or wait["name"] == (variable if with_symbols else None), name
    cycles = sorted(sorted(names[each] for each in cycle) for cycle in report["deadlocks"])
    assert cycles == [["auditor", "payer"], ["to-left", "to-right"], ["twice"]]


@pytest.mark.parametrize("flags", [("-O1",), ("-O1", "-static", "-s")], ids=["plain", "stripped"])
@pytest.mark.parametrize("prefix", [(), CONTAINER], ids=["host", "container"])
def test_every_kind_of_lock_has_its_owner_alive_and_in_a_core(offline, flags, prefix):  # noqa: F811
    if prefix and subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("this machine allows no pid namespace")
    with waiting(offline, *prefix, locks(*flags)) as process:
        pid = children_of(process.pid)[0] if prefix else process.pid
        # A wait with a timeout goes on as another system call after the first attach.
        reports = [offline.rows("attach", asleep(pid), "--json")[0] for _ in range(2)]
        if "-static" in flags:  # Its core is the smaller.
            reports += offline.rows("core", gcore(offline, asleep(pid)), "--json")
    names = {thread["id"]: thread["name"] for thread in reports[0]["threads"]}
    for report in reports:
        assert_waits(report, names, with_symbols="-s" not in flags)


def test_the_diagnosis_comes_first_and_survives_the_daemon(host):
    with waiting(host, locks("-g")) as process:
        shown = host.cli("attach", asleep(process.pid)).stdout
        (sent,) = host.rows("attach", asleep(process.pid), "--json", "--send")
    assert sent == host.report() and sent["diagnosis"] == shown.split("\n\n")[0].split("\n")
    assert host.cli("show", sent["id"]).stdout.startswith("twice is deadlocked\n")
    assert "payer and auditor are deadlocked" in sent["diagnosis"]
    assert re.search(r"20 threads wait on one lock, held by main, which is in main \(locks", shown)
    assert re.search(r"payer waits in Cross \(locks.cc:\d+\) for bank::ledger .* auditor\n", shown)
    assert re.search(r"held by thread \d+, which has ended", shown)
    headings = re.findall(r"^── (?:Thread \d+ )?(.*?) ─", shown, re.M)
    assert headings[:6] == ["twice", "payer", "auditor", "to-right", "to-left", "main"]
    # The thread "joined" has no frame of the application.
    assert headings[-2:] == ["20 threads", "joined"] and shown.count(" in Queue\n") == 1


def test_a_signal_to_a_deadlocked_thread_keeps_its_wait(host):
    program = """\
        #include <mutex>
        #include <cstdio>
        std::mutex ledger;
        int main() { ledger.lock(); std::puts("ready"); std::fflush(stdout); ledger.lock(); }
    """
    binary = compiled("-g", source=host.folder / host.write("twice.cc", program))
    with waiting(host, "treefall", "run", binary) as process:
        (pid,) = (p for p in children_of(process.pid) if Path(f"/proc/{p}/exe").resolve() == binary)
        os.kill(int(asleep(pid)), signal.SIGABRT)
    host.wait_for(1)
    assert host.report()["deadlocks"] == [[pid]]


def test_a_deadlock_that_a_timeout_will_end_says_so(offline, python):  # noqa: F811
    program = """\
        import os, threading
        locks, both = [threading.RLock(), threading.RLock()], threading.Barrier(3)
        def take(first, timeout):
            with locks[first]:
                both.wait()
                locks[1 - first].acquire(timeout=timeout)
        for name, *arguments in ("payer", 0, -1), ("auditor", 1, 3600):
            threading.Thread(target=take, name=name, args=arguments, daemon=True).start()
        both.wait()
        print("ready", flush=True)
        os.read(0, 1)
    """
    with waiting(offline, python, offline.write("app.py", program)) as process:

        def diagnosis():
            (report,) = offline.rows("attach", str(process.pid), "--json")
            return report["deadlocks"] and report["diagnosis"][0]

        expected = "payer and auditor are deadlocked until the wait of auditor times out"
        assert eventually(diagnosis) == expected


def test_five_hundred_idle_threads_take_two_screens(offline, any_python):  # noqa: F811
    program = """\
        import os, threading, time
        def rest(number):
            time.sleep(3600)
        for number in range(500):
            threading.Thread(target=rest, args=(number,), daemon=True).start()
        print("ready", flush=True)
        os.read(0, 1)
    """
    with waiting(offline, any_python, offline.write("app.py", program)) as process:
        shown = eventually(
            lambda: (
                "── 500 threads" in (text := offline.cli("attach", asleep(process.pid)).stdout)
                and text
            )
        )
    assert shown.startswith("Snapshot") and shown.count("\n") < 100
    assert "number = 0 | 1 | 2 | …" in shown


def test_children_are_read_without_helpers_and_past_one_that_has_ended(host, any_python):
    program = """\
        import ctypes, os, treefall
        def resize_images():
            os.write(ready, b"x")
            os.read(0, 1)
            os._exit(0)
        ctypes.CDLL(None).prctl(36, 1)  # As a subreaper, it keeps the agent's helpers below it.
        started, ready = os.pipe()
        if (ended := os.fork()) == 0:
            os._exit(0)
        os.waitid(os.P_PID, ended, os.WEXITED | os.WNOWAIT)
        if (worker := os.fork()) == 0:
            os.fork()
            resize_images()
        os.read(started, 1), os.read(started, 1)
        treefall.init(hang_after=3600)
        print(worker, flush=True)
        os.read(0, 1)
    """
    with waiting(host, any_python, host.write("app.py", program)) as process:
        worker = int(process.first_line)
        pids = [process.pid, worker, *children_of(worker)]
        assert len(children_of(process.pid)) > 2
        reports = host.rows("attach", str(process.pid), "--children", "--json")
        shown = host.cli("attach", str(process.pid), "--children").stdout
    assert [report["pid"] for report in reports] == pids
    assert [app_functions(r["threads"][0]["frames"])[-1] for r in reports[1:]] == [
        "resize_images"
    ] * 2
    assert re.findall(r"══ Process (\d+)", shown) == [str(pid) for pid in pids]


def test_a_child_that_may_not_be_read_does_not_stop_the_rest(offline, any_python):  # noqa: F811
    program = """\
        import ctypes, os
        started, ready = os.pipe()
        for is_dumpable in (0, 1):
            if os.fork() == 0:
                ctypes.CDLL(None).prctl(4, is_dumpable)
                os.write(ready, b"x")
                os._exit(len(os.read(0, 1)))
            os.read(started, 1)
        print("ready", flush=True)
        os.read(0, 1)
    """
    ordinary = ["setpriv", "--bounding-set=-sys_ptrace"] if os.getuid() == 0 else []
    with waiting(offline, *ordinary, any_python, offline.write("app.py", program)) as process:
        closed, readable = children_of(process.pid)
        command = ("treefall", "attach", str(process.pid), "--children")
        done = offline.call(*ordinary, *command, status=1)
    assert f"may not read process {closed}" in done.stderr
    assert re.findall(r"══ Process (\d+)", done.stdout) == [str(process.pid), str(readable)]


def test_the_daemon_masks_tasks_and_keeps_their_locals_on_their_frames(host, daemon):
    url = b"amqp://app:hunter22@mq"
    frames = [{"function": b"f", "line": 1, "native": {"inlined": i == 1}} for i in range(3)]
    task = {
        "name": url,
        "stack": 0,
        "waits_for": {"kind": b"Lock", "name": url},
        "locals": [
            {"frame": 1, "variables": [{"name": b"inlined", "value": b"1"}]},
            {"frame": 2, "variables": [{"name": b"password", "value": b"hunter23"}]},
        ],
    }
    report = {
        "id": bytes(16),
        "exceptions": [{"type": b"Snapshot", "stand_in": True}],
        "stacks": [{"frames": frames}],
        "tasks": [task],
        "cpu": {"null_pointer": url},
    }
    with Client(daemon.address) as client:
        client.call("Ingest", batches=[{"reports": [report]}])
    stored = host.report()
    assert "hunter" not in str(stored)
    expected = [None, {"inlined": "1"}, {"password": "[masked]"}]
    assert [frame["locals"] for frame in stored["tasks"][0]["frames"]] == expected
