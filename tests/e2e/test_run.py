"""`treefall run`: a program behaves as it does alone, and its failures are reported."""

import os
import pty
import signal
import subprocess

import pytest
from harness import ROOT, TIMEOUT, interpreters


def alone_and_under_run(host, *command, env=None):
    """Checks that both end alike, and returns the second. Neither is told where the agent is."""
    env = {"PYTHONPATH": ""} | (env or {})
    alone = host.call(*command, status=None, env=env)
    under = host.cli("run", "--", *command, status=alone.returncode, env=env)
    assert (under.stdout, under.stderr) == (alone.stdout, alone.stderr)
    return under


def test_a_failing_program_ends_as_it_would_and_is_reported(host, python):
    program = """
        import sys
        print(sys.argv, sys.path, sys.excepthook is sys.__excepthook__)
        def total(count):
            return 1 + 1 / count
        total(0)
        """
    done = alone_and_under_run(host, python, host.write("app.py", program), "--flag", "a b")
    assert done.returncode == 1
    assert host.traceback(host.wait_for(1)[0]["id"]) == done.stderr


@pytest.mark.parametrize("way", [["-m", "app"], ["-c", "import app"]])
def test_a_module_or_a_command(host, python, way):
    host.write("app.py", "raise KeyError('sku')\n")
    alone_and_under_run(host, python, *way)
    assert host.wait_for(1)[0]["type"] == "KeyError"


def test_the_backport_still_prints_its_groups(host, python):
    program = "from exceptiongroup import *\nraise ExceptionGroup('two', [KeyError(), OSError()])\n"
    env = {"PYTHONPATH": str(ROOT / "build/backport")}
    done = alone_and_under_run(host, python, host.write("app.py", program), env=env)
    assert host.traceback(host.wait_for(1)[0]["id"]) == done.stderr


def test_the_programs_own_sitecustomize_runs_once_and_stays_importable(host, python):
    host.write(
        "site/sitecustomize.py",
        """
        import sys
        print("customized")
        sys.excepthook = lambda *details: print("own hook")
        """,
    )
    program = host.write("app.py", "import sitecustomize\nprint(sitecustomize.__file__)\n1 / 0")
    done = alone_and_under_run(host, python, program, env={"PYTHONPATH": str(host.folder / "site")})
    assert done.stdout.count("customized") == 1 and "own hook" in done.stdout
    assert host.wait_for(1)[0]["type"] == "ZeroDivisionError"


def test_a_failing_sitecustomize_prints_its_usual_error(host, python):
    host.write("site/sitecustomize.py", "import missing_module")
    env = {"PYTHONPATH": str(host.folder / "site")}
    assert "missing_module" in alone_and_under_run(host, python, "-c", "1 / 0", env=env).stderr
    assert host.wait_for(1)[0]["type"] == "ZeroDivisionError"


def test_a_program_that_calls_init_itself_reports_once(host, python):
    program = host.write("app.py", "import treefall\ntreefall.init(environment='own')\n1 / 0")
    host.cli("run", "--release", "9", "--", python, program, status=1, env={"PYTHONPATH": ""})
    (report,) = host.wait_for(1)
    assert (report["release"], report["environment"]) == ("9", "own")


def test_python_started_by_a_script_and_its_spawned_children(host, python):
    program = """
        import multiprocessing
        if __name__ == "__main__":
            child = multiprocessing.get_context("spawn").Process(target=int, args=["x"])
            child.start()
            child.join()
        """
    alone_and_under_run(host, "sh", "-c", f"{python} {host.write('app.py', program)}; exit 7")
    assert host.wait_for(1)[0]["mechanism"] == "multiprocessing"


def test_an_unsupported_python_runs_undisturbed(host):
    old = [path for version, path in interpreters().items() if version < (3, 9)]
    if not old:
        pytest.skip("this machine has no Python before 3.9")
    for path in old:
        assert alone_and_under_run(host, path, "-c", "1 / 0").returncode == 1


@pytest.mark.parametrize(
    ("program", "status"),
    [
        ("pass", 0),
        ("raise SystemExit(42)", 42),
        ("raise KeyboardInterrupt", -signal.SIGINT),
        ("import os; os.kill(os.getpid(), 15)", -signal.SIGTERM),
    ],
)
def test_it_exits_as_the_program_does(host, any_python, program, status):
    assert alone_and_under_run(host, any_python, "-c", program).returncode == status
    assert host.reports() == []


COUNT_SIGNALS = """
import signal, sys
wanted = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1}
signal.pthread_sigmask(signal.SIG_BLOCK, wanted)
print("ready", flush=True)
while (got := signal.sigwaitinfo(wanted)).si_signo != signal.SIGTERM:
    print(signal.Signals(got.si_signo).name, flush=True)
sys.exit(5)
"""


def test_signals_are_forwarded(host, any_python):
    command = ["treefall", "run", "--", any_python, "-c", COUNT_SIGNALS]
    with subprocess.Popen(command, env=host.env, stdout=subprocess.PIPE, text=True) as running:
        assert running.stdout.readline() == "ready\n"
        for number in (signal.SIGUSR1, signal.SIGHUP, signal.SIGINT):
            running.send_signal(number)
            assert running.stdout.readline() == f"{number.name}\n"
        running.terminate()
        assert running.wait(TIMEOUT) == 5


def test_a_signal_to_the_whole_group_arrives_once_and_sigkill_ends_the_program(host, any_python):
    command = ["treefall", "run", "--", any_python, "-c", COUNT_SIGNALS]
    with subprocess.Popen(
        command, env=host.env, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as running:
        assert running.stdout.readline() == "ready\n"
        for _ in range(5):
            os.killpg(running.pid, signal.SIGHUP)
            assert running.stdout.readline() == "SIGHUP\n"
            running.send_signal(signal.SIGUSR1)
            assert running.stdout.readline() == "SIGUSR1\n"
        running.kill()
        assert running.stdout.read() == ""


def test_a_module_that_shadows_the_standard_library_is_not_run(host, python):
    host.write("token.py", "print('the program never imports this')")
    alone_and_under_run(host, python, host.write("app.py", "prnt(1)"))
    assert host.wait_for(1)[0]["type"] == "NameError"


@pytest.mark.parametrize(("package", "owned"), [("shop", True), ("gunicorn", False)])
def test_a_console_scripts_package_is_the_applications(host, any_python, package, owned):
    host.write(f"site-packages/{package}/cli.py", "def main():\n    1 / 0")
    script = host.write("bin/tool", f"import sys\nfrom {package}.cli import main\nsys.exit(main())")
    env = {"PYTHONPATH": str(host.folder / "site-packages")}
    alone_and_under_run(host, any_python, script, env=env)
    assert [f["in_app"] for f in host.wait_for(1)[0]["exceptions"][0]["frames"]] == [owned, owned]


def test_ctrl_c_at_a_terminal_arrives_once(host, any_python):
    keyboard, terminal = pty.openpty()
    command = ["setsid", "--ctty", "treefall", "run", "--", any_python, "-c", COUNT_SIGNALS]
    with subprocess.Popen(
        command, env=host.env, stdin=terminal, stdout=subprocess.PIPE, text=True
    ) as running:
        assert running.stdout.readline() == "ready\n"
        os.write(keyboard, b"\x03")
        assert running.stdout.readline() == "SIGINT\n"
        running.terminate()
        assert running.stdout.read() == ""
    os.close(keyboard)
    os.close(terminal)


def test_a_missing_command_and_an_isolated_python_are_explained(host, any_python):
    done = host.cli("run", "--", "no-such-program", status=127)
    assert "cannot run no-such-program: No such file" in done.stderr
    done = host.cli("run", "--", any_python, "-X", "utf8", "-uI", "-c", "pass")
    assert "python -I keeps the agent out" in done.stderr
