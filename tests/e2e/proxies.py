"""Real proxies on loopback, which scripts/test unpacks under build/."""

import contextlib
import os
import socket
import subprocess
import tempfile
from pathlib import Path

from harness import ROOT, TIMEOUT, eventually

NGINX = ROOT / "build/nginx/usr/sbin/nginx"
TINYPROXY = ROOT / "build/tinyproxy/usr/bin/tinyproxy"


def is_listening(address):
    host, port = address.rsplit(":", 1)
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


@contextlib.contextmanager
def _running(address, *command):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: process.poll() is not None or is_listening(address))
            assert process.poll() is None, f"{command[0]} did not start"
            yield process
        finally:
            process.kill()
            process.wait(TIMEOUT)


@contextlib.contextmanager
def nginx(folder, address, server, *, listen=""):
    """Runs nginx with its default limits and the directives `server`. Yields its access log."""
    prefix = Path(tempfile.mkdtemp(prefix="nginx-", dir=folder))
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (prefix / "nginx.conf").write_text(f"""
        {"user root;" if os.geteuid() == 0 else ""}  # A user namespace has no other user.
        daemon off; master_process off; pid nginx.pid; events {{}}
        http {{
            access_log access.log;
            {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            server {{ listen {address} {listen}; {server} }}
        }}""")
    with _running(address, NGINX, "-p", prefix, "-c", "nginx.conf", "-e", "error.log"):
        yield prefix / "access.log"


@contextlib.contextmanager
def forward_proxy(folder, address, settings=""):
    """Runs tinyproxy, for `https_proxy` and `http_proxy`. Yields its log."""
    prefix = Path(tempfile.mkdtemp(prefix="tinyproxy-", dir=folder))
    host, port = address.rsplit(":", 1)
    log, config = prefix / "proxy.log", prefix / "proxy.conf"
    config.write_text(
        f'Listen {host}\nPort {port}\nLogFile "{log}"\nLogLevel Connect\n{settings}\n'
    )
    with _running(address, TINYPROXY, "-d", "-c", config):
        yield log
