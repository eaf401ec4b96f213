"""Everything arrives through a proxy that limits the size of requests, on both transports."""

import contextlib
import json
import os
import random
import socket
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from harness import eventually
from native import compiled
from ports import free_address
from proxies import nginx
from test_delivery import capture
from test_upload import send_stack, upload
from web import fetch

BACKLOG = """
    import os, treefall
    treefall.init()
    for _ in range({count}):
        print(treefall.capture(ValueError(os.urandom({size}).hex())))
    {end}
"""
FLUSH = "assert treefall.flush(100)"


def noise(size):
    """Text that compresses to no less than half its size."""
    return random.randbytes(size // 2).hex()


@contextlib.contextmanager
def behind_nginx(host, daemon, transport, limit, address=None):
    """Points `host` at nginx, and yields the statuses that nginx has logged so far."""
    address = address or free_address()
    size = f"client_max_body_size {limit};" if limit else ""
    if transport == "grpc":
        server, listen, location = address, "http2", f"grpc_pass {daemon.address};"
    else:
        server, listen, location = f"http://{address}", "", f"proxy_pass {daemon.url};"
    host.env["TREEFALL_SERVER"] = server
    with nginx(host.folder, address, f"{size} location / {{ {location} }}", listen=listen) as log:
        yield lambda: {line.split()[8] for line in log.read_text().splitlines()}


each_transport = pytest.mark.parametrize("transport", ["grpc", "http"])
each_limit = pytest.mark.parametrize("limit", [None, "64k"])


@each_transport
@each_limit
def test_a_backlog_and_an_import_arrive(host, daemon, any_python, transport, limit):
    address = free_address()
    host.env["TREEFALL_SERVER"] = address if transport == "grpc" else f"http://{address}"
    ids = host.run(any_python, BACKLOG.format(count=300, size=4000, end="")).stdout.split()
    traceback = (
        'Traceback (most recent call last):\n  File "a.py", line 1, in f\n    f({})\nE: {}\n'
    )
    log = "".join(traceback.format(number, noise(8000)) for number in range(300))
    with behind_nginx(host, daemon, transport, limit, address) as statuses:
        host.run(any_python, BACKLOG.format(count=0, size=0, end=FLUSH))
        eventually(lambda: host.stored_ids() == sorted(ids))
        assert "stored 300 reports" in host.cli("import", host.write("app.log", log)).stdout
        reports = host.reports()
        assert ("413" in statuses()) == bool(limit)
    assert len(reports) == 600 and not any(report.get("gaps") for report in reports)


@each_transport
@each_limit
def test_large_maps_and_debug_files_are_uploaded(host, daemon, transport, limit):
    source_map = {"version": 3, "sources": ["a.ts"], "mappings": "AACA", "noise": noise(5_000_000)}
    host.write("dist/a.js.map", json.dumps(source_map))
    host.write("dist/a.ts", f"// {noise(1_500_000)}\nthrow new Error()\n")
    for number in range(1000):
        host.write(f"dist/{'long-name-' * 10}{number}.js", f"// {number}")
    host.write("dist/app", compiled("-g").read_bytes() + os.urandom(1_500_000))
    with behind_nginx(host, daemon, transport, limit) as statuses:
        assert len(upload(host, "dist")["files"]) == 1003
        assert ("413" in statuses()) == bool(limit)
        if not limit:
            assert upload(host, "dist", release="2.0")["sent_bytes"] == 0
        (frame,) = send_stack(host, daemon, [("f", "a.js", 1, 0)])
    assert (frame["file"], frame["line"], frame["source"]) == ("a.ts", 2, "throw new Error()")


def test_the_limit_on_a_file_counts_bytes_and_not_chunks(host, daemon):
    daemon.restart("--max-upload-bytes", "4MiB")
    upload(host, host.write("a.js", noise(4 << 20)))
    done = host.cli("upload", "--release", "1", host.write("b.js", noise(5 << 20)), status=1)
    assert "max-upload-bytes" in done.stderr


@each_transport
def test_a_large_source_is_compressed_or_else_said_to_be_missing(
    host, daemon, any_python, transport
):
    failure = "def fail():\n    raise KeyError(__name__)\n"
    host.write("plain.py", failure + "# the same line again\n" * 80_000)
    host.write("noisy.py", failure + "".join(f"# {noise(80)}\n" for _ in range(5000)))
    program = f"""
        import noisy, plain, treefall
        treefall.init()
        for module in (noisy, plain):
            try:
                module.fail()
            except KeyError:
                treefall.capture()
        {FLUSH}
    """
    with behind_nginx(host, daemon, transport, "64k"):
        host.run(any_python, program)
        reports = {report["message"]: report for report in host.reports()}
    noisy, plain = reports["'noisy'"], reports["'plain'"]
    assert "raise KeyError" in plain["exceptions"][0]["frames"][-1]["source"]
    assert not plain.get("gaps")
    assert noisy["exceptions"][0]["frames"][-1]["line"] == 2 and "source" in noisy["gaps"][0]


LARGE_REPORT = f"""
    import os, treefall
    treefall.init(max_local_bytes=4000)
    def descend(depth):
        ballast = os.urandom(1900).hex()
        descend(depth - 1) if depth else {{}}["sku"]
    for depth in (60, 0):
        try:
            descend(depth)
        except KeyError:
            treefall.capture()
    {FLUSH}
"""


def assert_only_the_locals_of_the_large_report_are_lost(host):
    small, large = sorted(host.reports(), key=lambda report: bool(report.get("gaps")))
    assert "ballast" in small["exceptions"][0]["frames"][-1]["locals"] and not small.get("gaps")
    (gap,) = large["gaps"]
    assert "without the local variables" in gap and large["message"] == "'sku'"
    assert "descend" in large["exceptions"][0]["frames"][-1]["source"]


@each_transport
def test_one_report_over_the_limit_arrives_without_its_bulkiest_part(
    host, daemon, any_python, transport
):
    with behind_nginx(host, daemon, transport, "16k"):
        host.run(any_python, LARGE_REPORT)
        assert_only_the_locals_of_the_large_report_are_lost(host)
        lines = f'  File "a.py", line 1, in f\n    f()\nOSError: {noise(60_000)}\n'
        host.cli("import", host.write("app.log", "Traceback (most recent call last):\n" + lines))
        (imported,) = (report for report in host.reports() if report["type"] == "OSError")
    assert "long texts" in imported["gaps"][0]


class SilentLimit(BaseHTTPRequestHandler):
    """A proxy that fails a body over `server.limit` with a reset or a 502, and gives no reason."""

    def do_POST(self):
        size = int(self.headers["Content-Length"])
        body = self.rfile.read(size)
        if size > self.server.limit:
            self.server.failures += 1
            if self.server.fault == "502":
                return self.send_error(502)
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            return os.close(self.connection.detach())
        response = fetch(self.server.daemon, self.path, "POST", body, decode=False, **self.headers)
        self.send_response(response.status)
        for name, value in response.getheaders():
            self.send_header(name, value)
        self.send_header("Connection", "close")
        self.end_headers()
        return self.wfile.write(response.body)

    def log_message(self, *_):
        pass


@pytest.fixture
def silent_limit(host, daemon):
    with ThreadingHTTPServer(("127.0.0.1", 0), SilentLimit) as server:
        server.daemon, server.fault, server.failures = daemon, "502", 0
        host.env["TREEFALL_SERVER"] = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("fault", ["502", "reset"])
def test_a_limit_that_gives_no_reason_is_found(host, silent_limit, any_python, fault):
    silent_limit.fault, silent_limit.limit = fault, 60_000
    host.run(any_python, LARGE_REPORT)
    assert_only_the_locals_of_the_large_report_are_lost(host)
    upload(host, host.write("a.js", noise(200_000)))


def test_a_fault_that_ends_costs_no_part_of_a_report(host, silent_limit, any_python):
    silent_limit.limit = 40  # Only an empty request passes.
    ids = capture(host, any_python, 2).stdout.split()
    eventually(lambda: silent_limit.failures > 40)
    silent_limit.limit = 1 << 20
    reports = host.wait_for(2)
    assert sorted(report["id"] for report in reports) == sorted(ids)
    assert not any(report.get("gaps") for report in reports)
