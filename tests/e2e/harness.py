"""Lets the end-to-end tests run the built programs and the machine's Python interpreters."""

import functools
import json
import os
import re
import shutil
import subprocess
import textwrap
import time
from pathlib import Path

from ports import free_address

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("TREEFALL_BUILD_DIR", ROOT / "build")).resolve()
# An interpreter with the Sentry and OpenTelemetry SDKs installed.
SDK_PYTHON = ROOT / "build/senders/bin/python"
# scripts/sanitize sets these two. A sanitized agent needs the sanitizer's runtime to be preloaded.
SANITIZED = bool(os.environ.get("TEST_SANITIZED"))
PRELOAD = os.environ.get("TEST_PRELOAD")
# With TEST_TRANSPORT=http, the agents and the CLI of the fixture `host` use the HTTP port.
USES_HTTP = os.environ.get("TEST_TRANSPORT") == "http"
# The limit on every wait, in seconds. Only a hang should reach it: no test asserts on speed.
TIMEOUT = float(os.environ.get("TEST_TIMEOUT", 120))


@functools.cache
def interpreters():
    """Every CPython on PATH, in /usr/bin or under pyenv, as {(major, minor, micro): path}."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    candidates = sorted(pyenv.glob("versions/*/bin/python")) + [Path("/usr/bin/python3")]
    candidates += filter(None, (shutil.which(f"python3.{minor}") for minor in range(9, 20)))
    version_script = (
        "import platform, sys, sysconfig;"
        "assert platform.python_implementation() == 'CPython';"
        "assert not sysconfig.get_config_var('Py_GIL_DISABLED');"
        "print(list(sys.version_info[:3]))"
    )
    found = {}
    for path in candidates:
        if os.access(path, os.X_OK) and Path(path).parent.name != "shims":
            completed = subprocess.run([path, "-c", version_script], capture_output=True, text=True)
            if completed.returncode == 0:
                found.setdefault(tuple(json.loads(completed.stdout)), str(path))
    return dict(sorted(found.items()))


def supported():
    """The interpreters that the agent runs on."""
    return {version: path for version, path in interpreters().items() if version >= (3, 9)}


def dotted(version):
    return ".".join(map(str, version))


def eventually(function):
    """Polls `function` until its result is truthy, and returns that result. Fails on timeout."""
    deadline = time.monotonic() + TIMEOUT
    while not (result := function()):
        assert time.monotonic() < deadline, "timed out waiting for the condition"
        time.sleep(0.02)
    return result


class Daemon:
    """A treefalld on loopback. It keeps its data folder and its addresses across restarts."""

    def __init__(self, folder, address=None):
        self.data = folder / "data"
        self.log = folder / "daemon.log"
        self.address = address or free_address()
        self._http = free_address()
        self.process = None

    @property
    def url(self):
        return f"http://{self.http}"

    def start(self, *flags, env=None, wrapper=()):
        command = [*wrapper, BUILD / "bin/treefalld", "--data", self.data, "--grpc", self.address]
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [*command, "--http", self._http, *flags],
                stdout=subprocess.PIPE,
                stderr=log,
                env=os.environ | (env or {}),
            )
        line = self.process.stdout.readline().decode()
        ready = re.fullmatch(r"treefalld ready grpc=(\S+) http=(\S+)\n", line)
        assert ready, line + self.log.read_text()
        self.address, self.http = ready.groups()
        return self

    def stop(self):
        """Sends SIGTERM, and returns the exit status."""
        if self.process is None:
            return None
        self.process.terminate()
        self.process.stdout.close()
        return self.process.wait(TIMEOUT)

    def restart(self, *flags, **options):
        self.stop()
        return self.start(*flags, **options)

    def peak_memory(self):
        """The peak resident memory in MiB, or 0 under a sanitizer, whose overhead would hide it."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 0 if SANITIZED else int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024

    def disk_bytes(self):
        return sum(path.stat().st_size for path in self.data.glob("treefall.db*"))


class Host:
    """A user's machine: a folder, a spool, and an environment that points at one daemon."""

    def __init__(self, folder, server):
        self.folder = folder / "app"
        self.folder.mkdir()
        self.spool = folder / "spool"
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("TREEFALL_", "PYTHON", "DEBUGINFOD_"))
            and name not in ("NO_COLOR", "COLUMNS")
        }
        self.env = inherited | {
            "PATH": f"{BUILD / 'bin'}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": str(BUILD / "python"),
            "TREEFALL_SERVER": server,
            "TREEFALL_SPOOL": str(self.spool),
        }
        if PRELOAD:
            self.env |= {"LD_PRELOAD": PRELOAD, "ASAN_OPTIONS": os.environ["TEST_ASAN_OPTIONS"]}

    def couriers(self):
        """The pids of the couriers of this host's spool."""
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            try:
                argv = (process / "cmdline").read_bytes().decode(errors="replace").split("\0")
            except OSError:
                continue
            if argv[0].endswith("treefall-courier") and argv[1].startswith(f"{self.spool}/"):
                found.append(int(process.name))
        return found

    def stored_ids(self, *query):
        return sorted(row["id"] for row in self.rows("reports", "--json", "--limit", "0", *query))

    def write(self, name, text):
        """Writes a file in the host's folder and returns its path. A `str` is dedented first."""
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else textwrap.dedent(text).encode())
        return path

    def call(self, *command, status=0, env=None, **options):
        """Runs a command and checks its exit status, unless `status` is None."""
        completed = subprocess.run(
            command,
            env={name: value for name, value in (self.env | (env or {})).items() if value},
            cwd=self.folder,
            capture_output=True,
            timeout=TIMEOUT,
            **options,
        )
        completed.stdout = completed.stdout.decode(errors="surrogateescape")
        completed.stderr = completed.stderr.decode(errors="surrogateescape")
        assert status in (None, completed.returncode), (
            f"exit {completed.returncode}\n{completed.stderr}"
        )
        return completed

    def run(self, python, program, **options):
        """Writes the source code `program` to app.py, and runs it with `python`."""
        return self.call(python, self.write("app.py", program), **options)

    def cli(self, *arguments, **options):
        return self.call("treefall", *arguments, **options)

    def rows(self, *arguments):
        """Runs a `treefall` command, and parses each line of its output as JSON."""
        return [json.loads(line) for line in self.cli(*arguments).stdout.split("\n")[:-1]]

    def reports(self):
        """Every stored report in full, oldest first."""
        ids = [row["id"] for row in self.rows("reports", "--json", "--limit", "0")]
        return self.rows("show", "--format", "json", *reversed(ids)) if ids else []

    def wait_for(self, count):
        """Waits for `count` reports and returns them. Use it if the program cannot call `flush`."""
        eventually(lambda: len(self.rows("reports", "--json", "--limit", "0")) >= count)
        reports = self.reports()
        assert len(reports) == count, [(each["type"], each["message"]) for each in reports]
        return reports

    def report(self):
        """The only stored report."""
        (report,) = self.reports()
        return report

    def traceback(self, report_id, *flags):
        return self.cli("show", report_id, "--format", "python", *flags).stdout
