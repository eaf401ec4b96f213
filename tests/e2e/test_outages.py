"""A program says once why its reports do not arrive, and a killed courier is replaced."""

import os
import signal
import subprocess

import pytest
from harness import TIMEOUT, eventually
from ports import free_address
from proxies import forward_proxy, nginx
from test_cpp_agent import PROGRAM as CPP_PROGRAM
from test_delivery import capture, kill_courier
from test_tls import keys, showing  # noqa: F401

FLUSH = "assert treefall.flush(60)"


def warning(done):
    (line,) = (line for line in done.stderr.splitlines() if line.startswith("treefall:"))
    assert "`treefall doctor`" in line
    return line


def test_a_closed_port_is_said_once_by_each_kind_of_program(host, any_python):
    address = host.env["TREEFALL_SERVER"] = free_address()
    for done in (
        capture(host, any_python, 50, end="treefall.flush(0.5)"),
        capture(host, any_python, env={"TREEFALL_SERVER": f"http://{address}"}),
        host.call(CPP_PROGRAM, "flood", "3"),
        host.cli("run", "--", any_python, "-c", "1 / 0", status=1),
    ):
        assert address in warning(done) and "refused" in warning(done)


def test_a_wrong_address_and_a_refusing_proxy_are_named(host, daemon, any_python):
    assert daemon.http in warning(capture(host, any_python, env={"TREEFALL_SERVER": daemon.http}))
    address = free_address()
    with nginx(host.folder, address, "return 403;"):
        done = capture(host, any_python, env={"TREEFALL_SERVER": f"http://{address}"})
        assert "HTTP 403" in warning(done)


def test_the_reports_that_a_proxy_refused_follow_the_corrected_variable(host, daemon, any_python):
    address = free_address()
    host.env |= {"TREEFALL_SERVER": daemon.url, "no_proxy": "", "NO_PROXY": ""}
    with forward_proxy(host.folder, address, "BasicAuth ann secret"):
        refused = capture(host, any_python, env={"http_proxy": f"http://bob:hunter2@{address}"})
        assert "HTTP 40" in warning(refused) and "hunter2" not in refused.stderr
        done = capture(host, any_python, env={"http_proxy": f"http://ann:secret@{address}"})
        assert done.stderr == ""
        ids = [report["id"] for report in host.wait_for(2)]
    assert ids == (refused.stdout + done.stdout).split()


def test_the_courier_trusts_ssl_cert_file(host, daemon, any_python, keys):  # noqa: F811
    daemon.restart(*showing(keys, "daemon"))
    host.env |= {"TREEFALL_SERVER": f"https://{daemon.http}", "no_proxy": "*"}
    assert "certificate" in warning(capture(host, any_python))
    host.env["SSL_CERT_FILE"] = str(keys / "authority.pem")
    capture(host, any_python, end=FLUSH)
    host.wait_for(2)


def test_a_program_that_goes_quiet_and_its_workers_are_warned_once(host, daemon, any_python):
    daemon.stop()
    program = """
        import os, sys, treefall
        treefall.init()
        worker = os.fork()
        treefall.capture(EOFError())
        sys.stdin.read()
        treefall.capture(EOFError())
        if worker:
            os.wait()
    """
    log = host.folder / "stderr"
    command = [any_python, host.write("app.py", program)]
    with log.open("w") as stderr:
        process = subprocess.Popen(command, env=host.env, stdin=subprocess.PIPE, stderr=stderr)
    with process:
        eventually(lambda: "treefall doctor" in log.read_text())
        process.communicate(timeout=TIMEOUT)
    assert log.read_text().count("treefall:") == 1


def test_an_outage_that_has_ended_is_not_mentioned(host, daemon, any_python):
    daemon.stop()
    warning(capture(host, any_python, end="treefall.flush(4.5)"))
    (courier,) = host.couriers()
    os.kill(courier, signal.SIGSTOP)  # This stands for the pause between two of its attempts.
    daemon.start()
    resume = f"import os, time; time.sleep(0.3); os.kill({courier}, {signal.SIGCONT:d}); {FLUSH}"
    assert "treefall:" not in capture(host, any_python, end=resume).stderr


def test_a_pipe_that_the_program_has_closed_is_not_held_open(host, daemon, any_python):
    daemon.stop()
    program = """
        import os, sys, treefall
        treefall.init()
        treefall.capture(EOFError())
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        sys.stdin.read()
    """
    command = [any_python, host.write("app.py", program)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, env=host.env, stdin=pipe, stderr=pipe) as process:
        assert process.stderr.read() == b""  # A monitor that stayed would warn there.


def test_the_drops_of_a_spool_that_is_taken_over_are_counted(host, daemon, any_python):
    dead = free_address()
    program = """
        import treefall
        treefall.init(max_spool_bytes=65536)
        for number in range(100):
            print(treefall.capture(ValueError(" " * 2000), fingerprint=[str(number)]))
    """
    dropped = host.run(any_python, program, env={"TREEFALL_SERVER": dead}).stdout.count("None")
    kill_courier(host)
    capture(host, any_python, 0, env={"TREEFALL_SERVER": f"{daemon.address},{dead}"})
    host.wait_for(100 - dropped)
    eventually(lambda: f"{dropped} reports" in host.cli("issues").stderr)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_courier_is_replaced_while_reports_wait(host, daemon, any_python, number):
    daemon.stop()
    done = capture(host, any_python, 3)
    for _ in range(2):
        (courier,) = eventually(host.couriers)
        os.kill(courier, number)
        eventually(lambda killed=courier: killed not in host.couriers())
    daemon.start()
    assert [report["id"] for report in host.wait_for(3)] == done.stdout.split()
