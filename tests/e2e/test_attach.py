"""`treefall attach` and `treefall core` without a daemon, compared with gdb and PyStack."""

import os
import random
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from harness import Host, eventually, interpreters
from native import OPTIMISED, app_functions, assert_agrees_with_gdb, compiled, gdb_frames, waiting
from ports import free_address

WORKER = """\
import os, queue, sys, threading

def consume(jobs, name):
    return [jobs.get() for _ in range(1)]

def serve(port):
    return sorted([0], key=lambda _: os.read(0, 1))

jobs = queue.Queue()
for name in ("one", "two"):
    threading.Thread(target=consume, args=(jobs, name), daemon=True).start()
print("ready"); sys.stdout.flush()
serve(8080)
"""


@pytest.fixture
def offline(tmp_path):
    return Host(tmp_path, free_address())


def states(pid):
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return {(task / "stat").read_text().rpartition(")")[2].split()[0] for task in tasks}


def wait_until_blocked(process):
    """Waits until every thread is blocked in a system call, and returns the pid as a string."""

    def calls():
        tasks = Path(f"/proc/{process.pid}/task").iterdir()
        return [(task / "syscall").read_text().split() for task in tasks]

    # A futex with a time limit is a wait for the GIL.
    eventually(
        lambda: all(c[0] in ("0", "34") or (c[0] == "202" and c[4] == "0x0") for c in calls())
    )
    return str(process.pid)


def gcore(host, pid):
    host.call(
        "gdb",
        "-nx",
        "-batch",
        "-iex",
        "set auto-load off",
        "-readnever",
        "-p",
        pid,
        "-ex",
        "gcore dump",
    )
    return "dump"


def pystack_frames(host, *arguments):
    printed = host.call(Path(sys.executable).with_name("pystack"), "--no-color", *arguments).stdout
    parts = re.split(r"Traceback for thread (\d+)", printed)
    place = r'\(Python\) File "(.*)", line (\d+), in (.*)'
    return {int(thread): re.findall(place, text) for thread, text in zip(parts[1::2], parts[2::2])}


def python_frames(report):
    return {
        thread["id"]: [
            (frame["file"], str(frame["line"]), frame["function"])
            for frame in thread["frames"]
            if frame["language"] == "python"
        ]
        for thread in report["threads"]
    }


def test_python_agrees_with_pystack_and_gdb_alive_and_as_a_core(offline, python):
    with waiting(offline, python, offline.write("app.py", WORKER)) as process:
        pid = wait_until_blocked(process)
        (report,) = offline.rows("attach", pid, "--json")
        assert python_frames(report) == pystack_frames(
            offline, "remote", wait_until_blocked(process)
        )
        assert_agrees_with_gdb(report, gdb_frames(offline, "-p", wait_until_blocked(process)))
        (from_core,) = offline.rows("core", gcore(offline, wait_until_blocked(process)), "--json")
    assert process.returncode == 0
    assert [t["frames"] for t in from_core["threads"]] == [t["frames"] for t in report["threads"]]
    assert (report["signal"], from_core["signal"], report["gaps"]) == (None, None, [])
    assert not any(thread["crashed"] or thread["holds_gil"] for thread in report["threads"])
    frames = [frame for thread in report["threads"] for frame in thread["frames"]]
    assert [f["locals"]["name"] for f in frames if f["function"] == "consume"] == ["'one'", "'two'"]
    # Each run of Python frames follows a call of the evaluator.
    before = [
        a
        for a, b in zip(frames, frames[1:])
        if (a["language"], b["language"]) == ("native", "python")
    ]
    assert {frame["function"] for frame in before if not frame["inlined"]} <= {
        "_PyEval_EvalFrameDefault"
    }


def test_a_native_program_agrees_with_gdb(offline):
    with waiting(offline, compiled(*OPTIMISED), "wait") as process:
        (report,) = offline.rows("attach", wait_until_blocked(process), "--json")
        assert_agrees_with_gdb(report, gdb_frames(offline, "-p", wait_until_blocked(process)))
        shown = offline.cli("attach", wait_until_blocked(process)).stdout
    assert f"Thread {process.pid} crashes" in shown and "std::getchar();" in shown


def test_an_unknown_version_gets_native_frames_and_a_note(offline):
    old = [path for version, path in interpreters().items() if version < (3, 9)]
    if not old:
        pytest.skip("this machine has no CPython before 3.9")
    for python in (old[0], old[-1]):
        program = "import os; os.write(1, b'ready\\n'); os.read(0, 1)"
        with waiting(offline, python, "-c", program) as process:
            (report,) = offline.rows("attach", wait_until_blocked(process), "--json")
        assert {frame["language"] for frame in report["threads"][0]["frames"]} == {"native"}
        assert f"Python {report['runtime']['version']}," in report["gaps"][0]


def test_a_busy_process_loses_no_signal_and_runs_on_when_the_cli_is_killed(offline, any_python):
    program = """\
        import os, signal, threading
        def churn():
            while True:
                thread = threading.Thread(target=int); thread.start(); thread.join()
        def ring():
            while True:
                before = rung
                signal.raise_signal(signal.SIGUSR1)
                assert rung == before + 1
        def count(*_):
            global rung
            rung += 1
        rung = 0
        signal.signal(signal.SIGUSR1, count)
        threading.Thread(target=churn, daemon=True).start()
        threading.Thread(target=lambda: (os.read(0, 1), os._exit(0)), daemon=True).start()
        print("ready", flush=True)
        ring()
    """
    with waiting(offline, any_python, offline.write("app.py", program)) as process:
        status = Path(f"/proc/{process.pid}/status")
        for _ in range(10):
            command = ["treefall", "attach", str(process.pid)]
            with subprocess.Popen(command, env=offline.env, stdout=subprocess.DEVNULL) as cli:
                while cli.poll() is None and "TracerPid:\t0" in status.read_text():
                    pass
                cli.kill()
            (report,) = offline.rows("attach", str(process.pid), "--json")
            assert "ring" in app_functions(report["threads"][0]["frames"])
    assert process.returncode == 0


def test_a_stopped_process_stays_stopped(offline):
    with waiting(offline, compiled(*OPTIMISED), "wait") as process:
        process.send_signal(signal.SIGSTOP)
        eventually(lambda: states(process.pid) == {"T"})
        (report,) = offline.rows("attach", str(process.pid), "--json")
        eventually(lambda: states(process.pid) == {"T"})
        process.send_signal(signal.SIGCONT)
    assert (
        app_functions(report["threads"][0]["frames"])[:2] == ["main", "fail"]
        and process.returncode == 0
    )


def test_a_program_that_was_replaced_is_read_as_it_runs(offline):
    program = shutil.copy(compiled(*OPTIMISED), offline.folder / "server")
    with waiting(offline, program, "wait") as process:
        os.remove(program)
        shutil.copy(compiled("-g", "-O0"), program)
        (report,) = offline.rows("attach", wait_until_blocked(process), "--json")
    assert app_functions(report["threads"][1]["frames"]) == ["rest"]


def test_send_stores_it_too(host, any_python):
    with waiting(host, any_python, host.write("app.py", WORKER)) as process:
        (printed,) = host.rows(
            "attach", wait_until_blocked(process), "--json", "--send", "--release", "7"
        )
        down = host.cli("attach", str(process.pid), "--send", "--server", free_address(), status=1)
    assert printed == host.report() and (printed["release"], len(printed["issues"])) == ("7", 1)
    assert "in serve" in down.stdout and "daemon" in down.stderr


@pytest.fixture
def core(offline):
    program = shutil.copy(compiled(*OPTIMISED), offline.folder / "server")
    with waiting(offline, program, "wait") as process:
        return offline.folder / gcore(offline, wait_until_blocked(process))


def test_a_core_takes_only_the_build_that_ran(offline, core):
    shutil.copy(compiled("-g", "-O0"), offline.folder / "server")
    for given in ([], [compiled("-g", "-O0")]):
        (report,) = offline.rows("core", "--json", core, *given)
        assert "build id" in report["gaps"][0]
        assert not any(
            app_functions(thread["frames"]).count("rest") for thread in report["threads"]
        )
    (report,) = offline.rows("core", "--json", core, compiled(*OPTIMISED))
    assert (app_functions(report["threads"][1]["frames"]), report["gaps"]) == (["rest"], [])


def test_a_damaged_core_gives_a_report_or_an_error(offline, any_python):
    with waiting(offline, any_python, offline.write("app.py", WORKER)) as process:
        whole = (offline.folder / gcore(offline, wait_until_blocked(process))).read_bytes()
    words = [
        at
        for at in range(0, len(whole), 8)
        if whole[at + 5 : at + 6] in (b"\x7f", b"\x55", b"\x56")
    ]
    for seed in range(8):
        draw = random.Random(seed)
        damaged = bytearray(whole)
        for at in draw.sample(words, len(words) // (10 << seed)):
            other = draw.choice(words)
            damaged[at : at + 8] = draw.choice([whole[other : other + 8], draw.randbytes(8)])
        offline.write("damaged", bytes(damaged[: len(whole) - seed % 2 * 5000]))
        done = offline.cli("core", "damaged", "--json", status=None)
        assert (done.returncode, bool(done.stdout), bool(done.stderr)) in (
            (0, True, False),
            (1, False, True),
        )


def test_bad_arguments_are_explained(offline, core):
    ended = subprocess.Popen(["true"])
    ended.wait()
    for arguments, status, words in [
        (["attach", "web"], 2, "id of one process"),
        (["attach", str(ended.pid)], 1, f"no process {ended.pid}"),
        (["core", "gone"], 1, "cannot read gone"),
        (["core", "server"], 1, "is no core file"),
        (["core", core, "gone"], 1, "cannot read gone"),
        (["core", offline.write("cut", core.read_bytes()[:100])], 1, "cut"),
    ]:
        assert words in offline.cli(*arguments, status=status).stderr
