"""Runs Bugsink on SQLite and loopback for comparison, using only its public interfaces."""

import contextlib
import http.client
import json
import os
import subprocess
from pathlib import Path

from harness import ROOT, eventually
from ports import free_address

BIN = ROOT / "build/bugsink/bin"
SETTINGS = """
BUGSINK["BASE_URL"] = "http://{address}"
BUGSINK["PHONEHOME"] = False
for scope in ("", "_PER_PROJECT"):
    for period in ("5_MINUTES", "HOUR", "MONTH"):
        BUGSINK["MAX_EVENTS" + scope + "_PER_" + period] = 10**9
SECURE_PROXY_SSL_HEADER = None
USE_X_REAL_IP = False
"""


class Bugsink:
    def __init__(self, folder):
        self.folder = folder
        self.address = free_address()
        self.processes = []
        self.env = os.environ | {
            "DJANGO_SETTINGS_MODULE": "bugsink_conf",
            "PYTHONPATH": str(folder),
        }

    def call(self, program, *arguments):
        options = {"cwd": self.folder, "env": self.env, "capture_output": True, "text": True}
        completed = subprocess.run([BIN / program, *arguments], **options)
        assert completed.returncode == 0, completed.stderr
        return completed.stdout

    def spawn(self, program, *arguments):
        with (self.folder / "bugsink.log").open("ab") as log:
            options = {"cwd": self.folder, "env": self.env, "stdout": log, "stderr": log}
            self.processes.append(subprocess.Popen([BIN / program, *arguments], **options))

    def api(self, route, **fields):
        with contextlib.closing(http.client.HTTPConnection(self.address, timeout=60)) as connection:
            headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
            method, body = ("POST", json.dumps(fields)) if fields else ("GET", None)
            connection.request(method, f"/api/canonical/0/{route}/", body, headers)
            response = connection.getresponse()
            text = response.read()
            assert response.status < 300, text
            return json.loads(text)

    def is_up(self):
        with contextlib.suppress(ConnectionError):
            return self.api("teams")

    def __enter__(self):
        template = "--template", "singleserver", "--host", "127.0.0.1", "--base-dir", self.folder
        self.call("bugsink-create-conf", *template)
        with (self.folder / "bugsink_conf.py").open("a") as settings:
            settings.write(SETTINGS.format(address=self.address))
        self.call("bugsink-manage", "migrate")
        self.call("bugsink-manage", "migrate", "snappea", "--database=snappea")
        self.token = self.call("bugsink-manage", "create_auth_token").split()[-1]
        with contextlib.ExitStack() as cleanup_on_failure:
            cleanup_on_failure.push(self)
            workers = f"--workers={os.cpu_count()}"
            self.spawn("gunicorn", f"--bind={self.address}", workers, "--preload", "bugsink.wsgi")
            self.spawn("bugsink-runsnappea")
            eventually(self.is_up)
            team = self.api("teams", name="bench")["id"]
            self.project = self.api("projects", team=team, name="shop")["id"]
            self.dsn = self.api(f"projects/{self.project}")["dsn"]
            cleanup_on_failure.pop_all()
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.terminate()
            process.wait()

    def report_count(self):
        return self.api(f"projects/{self.project}")["stored_event_count"]

    def pids(self):
        parents = [process.pid for process in self.processes]
        children = (Path(f"/proc/{pid}/task/{pid}/children").read_text() for pid in parents)
        return parents + " ".join(children).split()
