"""Checks that the main features of an installed Treefall work.

    smoke_check.py [CPP_EXAMPLE]

It uses the commands on PATH and the `treefall` package of the interpreter that runs it. Otherwise
it needs only the standard library, so it also runs on a minimal Debian system.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

FAILING_PROGRAM = "def total(prices):\n    return prices['sku']\ntotal({})\n"
CRASHING_PROGRAM = "import ctypes, treefall\ntreefall.init()\nctypes.string_at(0)\n"


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def output(*arguments):
    completed = run("treefall", *arguments)
    assert completed.returncode == 0, completed.stderr
    return completed.stdout


def wait_for_reports(count):
    for _ in range(1200):
        rows = [json.loads(line) for line in output("reports", "--json", "--reverse").splitlines()]
        if len(rows) >= count:
            return rows
        time.sleep(0.1)
    raise AssertionError(f"only {rows} arrived")


def check_features(http, example):
    os.environ["TREEFALL_TOKEN"] = output("token", "create", "--role", "admin").strip()
    Path("app.py").write_text(FAILING_PROGRAM)
    printed = run("treefall", "run", "--", sys.executable, "app.py").stderr
    assert output("show", wait_for_reports(1)[0]["id"], "--format", "python") == printed, printed
    assert run(sys.executable, "-c", CRASHING_PROGRAM).returncode == -11
    assert wait_for_reports(2)[1]["type"] == "SIGSEGV"
    run("treefall", "run", "--", "sh", "-c", "kill -BUS $$")
    assert wait_for_reports(3)[2]["type"] == "SIGBUS"
    if example:
        run("treefall", "run", "--", example)
        assert "orders.cc" in output("show", wait_for_reports(4)[3]["id"])
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert b"<title>Treefall" in opener.open(f"http://{http}/").read()
    output("backup", "copy.db")
    os.environ["TREEFALL_SERVER"] = f"http://{http}"
    output("doctor")
    count = len(wait_for_reports(1))
    run("treefall", "run", "--", sys.executable, "app.py")
    wait_for_reports(count + 1)


def main(example=None):
    os.chdir(folder := tempfile.mkdtemp())
    command = ["treefalld", "--data", "data", "--grpc", "127.0.0.1:0", "--http", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as daemon:
        try:
            grpc, http = (word[5:] for word in daemon.stdout.readline().split()[2:])
            os.environ.update(TREEFALL_SERVER=grpc, TREEFALL_SPOOL=f"{folder}/spool")
            check_features(http, example)
        finally:
            daemon.terminate()
    shutil.rmtree(folder)
    assert daemon.returncode == 0


if __name__ == "__main__":
    main(*sys.argv[1:])
