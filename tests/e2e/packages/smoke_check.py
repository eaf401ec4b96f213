"""What an installed Treefall is for, with the commands on PATH and this interpreter's `treefall`.

    smoke_check.py [CPP_EXAMPLE]

It needs nothing but the standard library, so it runs in a bare root too.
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

FAILS = "def total(prices):\n    return prices['sku']\ntotal({})\n"
CRASHES = "import ctypes, treefall\ntreefall.init()\nctypes.string_at(0)\n"


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def output(*arguments):
    done = run("treefall", *arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def reports(count):
    for _ in range(1200):
        rows = [json.loads(line) for line in output("reports", "--json", "--reverse").splitlines()]
        if len(rows) >= count:
            return rows
        time.sleep(0.1)
    raise AssertionError(f"only {rows} arrived")


def use(http, example):
    os.environ["TREEFALL_TOKEN"] = output("token", "create", "--role", "admin").strip()
    Path("app.py").write_text(FAILS)
    printed = run("treefall", "run", "--", sys.executable, "app.py").stderr
    assert output("show", reports(1)[0]["id"], "--format", "python") == printed, printed
    assert run(sys.executable, "-c", CRASHES).returncode == -11
    assert reports(2)[1]["type"] == "SIGSEGV"
    run("treefall", "run", "--", "sh", "-c", "kill -BUS $$")
    assert reports(3)[2]["type"] == "SIGBUS"
    if example:
        run("treefall", "run", "--", example)
        assert "orders.cc" in output("show", reports(4)[3]["id"])
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert b"<title>Treefall" in opener.open(f"http://{http}/").read()
    output("backup", "copy.db")


def main(example=None):
    os.chdir(folder := tempfile.mkdtemp())
    command = ["treefalld", "--data", "data", "--grpc", "127.0.0.1:0", "--http", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as daemon:
        try:
            grpc, http = (word[5:] for word in daemon.stdout.readline().split()[2:])
            os.environ.update(TREEFALL_SERVER=grpc, TREEFALL_SPOOL=f"{folder}/spool")
            use(http, example)
        finally:
            daemon.terminate()
    shutil.rmtree(folder)
    assert daemon.returncode == 0


if __name__ == "__main__":
    main(*sys.argv[1:])
