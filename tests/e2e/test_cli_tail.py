"""`treefall tail`, read through a pipe as a script would."""

import json
import select
import signal
import socket
import subprocess

import pytest
from harness import TIMEOUT, Host
from ports import free_address


def capture(host, python, *messages):
    program = f"""
        import treefall
        treefall.init()
        for message in {messages!r}:
            treefall.capture(ValueError(message))
        assert treefall.flush(60)
    """
    host.run(python, program)


def next_line(pipe):
    assert select.select([pipe], [], [], TIMEOUT)[0], "no line came"
    return pipe.readline().decode()


def messages(process, count):
    return [json.loads(next_line(process.stdout))["message"] for _ in range(count)]


@pytest.fixture
def tail(host):
    """Starts `treefall tail`, and returns once it follows the daemon."""
    started = []

    def start(*arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
        started.append(subprocess.Popen(["treefall", "tail", *arguments], env=host.env, **pipes))
        assert "waiting for reports" in next_line(started[-1].stderr)
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def test_it_prints_new_reports_that_match_and_ends_on_ctrl_c(host, any_python, tail):
    capture(host, any_python, "old")
    process = tail("-noisy", "--json")
    capture(host, any_python, "noisy", "new")
    assert messages(process, 1) == ["new"]
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=TIMEOUT) == (b"", b"")
    assert process.returncode == 0


def test_it_can_start_with_recent_reports(host, any_python, tail):
    capture(host, any_python, "one", "two", "three \x1b[2J")
    process = tail("-n", "2")
    assert "  ValueError: two  " in next_line(process.stdout)
    assert "  ValueError: three \\x1b[2J  " in next_line(process.stdout)


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_a_restart_loses_and_doubles_nothing(host, daemon, any_python, tail, ending):
    process = tail("--json")
    capture(host, any_python, "before")
    assert messages(process, 1) == ["before"]
    daemon.process.send_signal(ending)
    daemon.stop()
    assert "lost the daemon" in next_line(process.stderr)

    process.send_signal(signal.SIGSTOP)  # So that these arrive while it is not connected.
    daemon.start()
    capture(host, any_python, "meanwhile", "too")
    process.send_signal(signal.SIGCONT)
    assert "connected again" in next_line(process.stderr)
    capture(host, any_python, "after")
    assert messages(process, 3) == ["meanwhile", "too", "after"]


def test_it_waits_behind_a_proxy_that_hangs_up(host, daemon, any_python, tail):
    process = tail("--json")
    daemon.stop()
    assert "lost the daemon" in next_line(process.stderr)
    port = int(host.env["TREEFALL_SERVER"].rpartition(":")[2])
    with socket.create_server(("127.0.0.1", port)) as proxy:
        proxy.settimeout(TIMEOUT)
        for _ in range(3):
            proxy.accept()[0].close()
    daemon.start()
    capture(host, any_python, "after")
    assert messages(process, 1) == ["after"]


def test_it_can_be_ended_while_the_daemon_is_away(daemon, tail):
    process = tail()
    daemon.stop()
    assert "lost the daemon" in next_line(process.stderr)
    process.terminate()
    assert process.wait(TIMEOUT) == 0


def test_it_ends_with_its_reader_though_no_report_comes(tail):
    process = tail()
    process.stdout.close()
    assert process.wait(TIMEOUT) == 0


def test_it_does_not_wait_for_a_daemon_that_was_never_there(tmp_path):
    assert "no daemon answers" in Host(tmp_path, free_address()).cli("tail", status=1).stderr
