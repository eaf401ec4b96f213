"""Each death in the process tree under `treefall run` has exactly one report."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from harness import TIMEOUT, eventually
from native import OPTIMISED, app_functions, compiled, crashed, waiting

WORKERS = """
import multiprocessing, sys, time

def resize_images(started):
    started.set()
    time.sleep(600)

context = multiprocessing.get_context("fork")
started = context.Event()
worker = context.Process(target=resize_images, args=(started,))
worker.start()
started.wait()
print(worker.pid, flush=True)
if sys.argv[1] != "wait":
    getattr(worker, sys.argv[1])()
worker.join()
print(worker.exitcode)
"""


def test_a_worker_that_is_killed_from_outside_has_a_report_with_its_pid(host, any_python):
    program = host.write("app.py", WORKERS)
    with waiting(host, "treefall", "run", "--", any_python, program, "wait") as run:
        os.kill(int(run.first_line), signal.SIGKILL)
        assert run.stdout.readline() == "-9\n"
    report = host.report()
    assert (report["signal"], report["pid"]) == ("SIGKILL", int(run.first_line))
    assert report["message"].startswith("python") and report["message"].endswith(" was killed")


def is_watched(run, pid):
    infos = Path(f"/proc/{run.pid}/fdinfo").iterdir()
    with contextlib.suppress(FileNotFoundError):
        return any(f"\nPid:\t{pid}\n" in info.read_text() for info in infos)


@pytest.mark.parametrize("children", ["SIG_DFL", "SIG_IGN"])
def test_a_death_is_found_though_the_parent_never_waits(host, any_python, children):
    if children == "SIG_IGN" and [int(n) for n in os.uname().release.split(".")[:2]] < [6, 15]:
        pytest.skip("the kernel forgets how a reaped process ended")
    program = f"""
        import os, signal, sys
        signal.signal(signal.SIGCHLD, signal.{children})
        start = lambda: os.posix_spawnp("sleep", ["sleep", "600"], os.environ)
        print(start(), start(), start(), flush=True)
        sys.stdin.read()
        """
    with waiting(host, "treefall", "run", "--", any_python, host.write("app.py", program)) as run:
        pids = [int(pid) for pid in run.first_line.split()]
        eventually(lambda: all(is_watched(run, pid) for pid in pids))
        for pid, number in zip(pids, [signal.SIGTERM, signal.SIGSEGV, signal.SIGKILL]):
            os.kill(pid, number)
        host.wait_for(2)
    found = sorted((each["pid"], each["signal"], not each["gaps"]) for each in host.reports())
    assert found == sorted([(pids[1], "SIGSEGV", True), (pids[2], "SIGKILL", False)])


def test_a_worker_that_asked_to_die_with_a_thread_is_reported_only_if_killed_before(
    host, any_python
):
    program = """
        import ctypes, os, signal, threading
        def start_worker():
            reader, writer = os.pipe()
            if not (pid := os.fork()):
                ctypes.CDLL("libc.so.6").prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG
                os.write(writer, b".")
                signal.pause()
            os.read(reader, 1)
            return pid
        threading.Thread(target=start_worker).start()
        print(start_worker(), flush=True)
        print(os.wait()[1], os.wait()[1])
        """
    with waiting(host, "treefall", "run", "--", any_python, host.write("app.py", program)) as run:
        os.kill(int(run.first_line), signal.SIGKILL)
        assert run.stdout.readline() == "9 9\n"
    assert host.report()["pid"] == int(run.first_line)


def test_a_worker_that_its_parent_kills_has_its_stack(host, any_python):
    program = host.write("app.py", WORKERS)
    assert host.cli("run", "--", any_python, program, "terminate").stdout.split()[1] == "-15"
    assert host.reports() == []
    pid, status = host.cli("run", "--", any_python, program, "kill").stdout.split()
    report = host.report()
    assert (report["pid"], report["level"], status) == (int(pid), "fatal", "-9")
    assert "killed by its parent" in report["message"]
    assert app_functions(crashed(report))[-1] == "resize_images"


def test_ordinary_ends_have_no_report_and_a_commands_timeout_is_a_warning(host, any_python):
    program = """
        import os, signal, subprocess, sys, time
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)  # The tests may have inherited SIG_IGN.
            child = subprocess.Popen(["sleep", "600"])
            child.send_signal(number)
            child.wait()
            child.kill()
        subprocess.run("yes | head -1", shell=True)
        child = subprocess.Popen(["sleep", "600"], start_new_session=True)
        os.killpg(child.pid, signal.SIGKILL)
        child.wait()
        survivor = "import signal; signal.signal(6, print); print(flush=True); open(0).read()"
        child = subprocess.Popen([sys.executable, "-c", survivor], stdin=-1, stdout=-1)
        child.stdout.readline()
        child.send_signal(signal.SIGABRT)
        time.sleep(6)
        child.communicate()
        try:
            subprocess.run(["sleep", "600"], timeout=0.5)
        except subprocess.TimeoutExpired:
            pass
        """
    host.cli("run", "--", any_python, host.write("app.py", program))
    report = host.report()
    assert report["level"] == "warning"
    assert report["message"].startswith("sleep was killed by its parent, python")


def test_every_way_to_wait_gives_the_same_result_and_finds_a_static_childs_death(host, any_python):
    program = """
        import os, sys
        start = lambda: os.posix_spawn(sys.argv[1], [sys.argv[1], "null"], os.environ)
        for wait in (
            lambda pid: os.wait()[1],
            lambda pid: os.waitpid(0, os.WUNTRACED)[1],
            lambda pid: os.wait3(0)[1],
            lambda pid: os.wait4(pid, 0)[1],
            lambda pid: os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT) and os.wait()[1],
            lambda pid: os.waitid(os.P_ALL, 0, os.WEXITED).si_status,
        ):
            pid = start()
            print(pid, wait(pid) & 127)
        print(0, os.system(f"exec {sys.argv[1]} null") & 127)
        pid = os.posix_spawnp("sleep", ["sleep", "600"], os.environ)
        assert os.waitpid(-1, os.WNOHANG) == (0, 0)
        assert os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG) is None
        os.kill(pid, 19)
        assert os.WIFSTOPPED(os.waitpid(pid, os.WUNTRACED)[1])
        os.kill(pid, 18)
        assert os.WIFCONTINUED(os.waitpid(pid, os.WCONTINUED)[1])
        os.kill(pid, 15)
        assert os.wait() == (pid, 15)
        try:
            os.wait()
        except ChildProcessError:
            sys.exit(3)
        """
    command = [any_python, host.write("app.py", program), compiled("-static")]
    lines = host.cli("run", "--", *command, status=3).stdout.splitlines()
    reports = host.wait_for(7)
    assert [f"{each['pid'] or 0} {signal.Signals[each['signal']]:d}" for each in reports] == lines
    assert {report["message"] for report in reports[:-1]} == {"crashes was killed"}


@pytest.mark.parametrize(
    "script",
    [
        "{crashes} null; true",
        "timeout 100 timeout 100 {crashes} null; true",
        "timeout 100 {static} null; true",
        "timeout 100 sh -c 'kill -KILL $$'; true",
        "timeout -s KILL 0.5 sleep 600; true",
        "treefall run -- {static} null; true",
        "{python} -c \"import os; os.system('exec {crashes} null')\"",
    ],
)
def test_a_wrapper_adds_no_report(host, any_python, script):
    programs = {"crashes": compiled(*OPTIMISED), "static": compiled("-static")}
    host.cli("run", "--", "bash", "-c", script.format(python=any_python, **programs))
    assert not host.report()["message"].startswith(("timeout", "treefall", "bash"))


def test_a_debugger_that_kills_its_program_makes_no_report(host):
    gdb = ("gdb", "-nx", "-batch", "-iex", "set debuginfod enabled off", "-readnever", "-ex", "run")
    done = host.cli("run", "--", *gdb, "--args", compiled(*OPTIMISED), "null")
    assert "received signal SIGSEGV" in done.stdout and host.reports() == []


@pytest.mark.parametrize("namespaces", ["--net", "--pid --fork", "--net --pid --fork"])
def test_a_crash_in_other_namespaces_is_delivered_once(host, namespaces):
    unshare = ["unshare", *namespaces.split()]
    if host.call(*unshare, "true", status=None).returncode != 0:
        pytest.skip("this user cannot make namespaces")
    # The crash outside comes second, when a courier is already running in the namespace.
    script = f"{' '.join(unshare)} $0 null; $0 null; true"
    done = host.cli("run", "--", "sh", "-c", script, compiled(*OPTIMISED))
    assert "treefall:" not in done.stderr
    assert [report["mechanism"] for report in host.wait_for(2)] == ["signal"] * 2


def test_a_parent_that_aborts_after_its_child_did_has_its_own_report(host, any_python):
    program = "import os\nif os.fork():\n    os.wait()\nos.abort()"
    host.cli("run", "--", any_python, "-c", program, status=-signal.SIGABRT)
    assert len({report["pid"] for report in host.wait_for(2)}) == 2


SLOW_APP = """
import ctypes, time

def wait_for_bank():
    time.sleep(600)

def wait_in_c():
    lock = ctypes.create_string_buffer(64)
    for _ in range(2):
        ctypes.CDLL(None).pthread_mutex_lock(lock)

def app(environ, start_response):
    globals()[environ["PATH_INFO"][1:]]()
"""
SERVERS = {
    "gunicorn": "-m gunicorn --timeout 4 --no-control-socket --bind fd://{} app:app",
    "uwsgi": "uwsgi_main.py --master --harakiri 2 --die-on-term --http-socket fd://{} -w app:app",
}


@pytest.mark.slow
@pytest.mark.parametrize("server", SERVERS)
def test_a_worker_that_times_out_has_the_stack_where_it_was_stuck(host, server):
    host.write("app.py", SLOW_APP)
    host.write("uwsgi_main.py", "import pyuwsgi\npyuwsgi.run()")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        arguments = SERVERS[server].format(listener.fileno()).split()
        with subprocess.Popen(
            ["treefall", "run", "--", sys.executable, *arguments],
            env=host.env,
            cwd=host.folder,
            pass_fds=[listener.fileno()],
        ) as run:
            try:
                for count, function in enumerate(["wait_for_bank", "wait_in_c"], 1):
                    with socket.create_connection(listener.getsockname(), TIMEOUT) as client:
                        client.sendall(f"GET /{function} HTTP/1.0\r\n\r\n".encode())
                        with contextlib.suppress(ConnectionError):
                            client.recv(1)
                    eventually(lambda count=count: len(host.stored_ids()) >= count)
            finally:
                run.terminate()
    innermost = [
        [frame for frame in crashed(report) if frame["in_app"]][-1] for report in host.wait_for(2)
    ]
    assert [(frame["function"], frame["line"]) for frame in innermost] == [
        ("wait_for_bank", 5),
        ("wait_in_c", 10),
    ]
    assert len(host.rows("issues", "--json")) == 2
