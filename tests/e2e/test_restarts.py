"""SIGTERM, SIGHUP, idle connections, and failures that must not end the daemon."""

import contextlib
import gzip
import http.client
import os
import re
import resource
import shutil
import signal
import socket
import ssl
import subprocess
import uuid
from pathlib import Path

import grpc
import pytest
from harness import BUILD, SANITIZED, TIMEOUT, eventually
from protocol_client import CODE, Client, report
from test_alerts import hook  # noqa: F401
from test_daemon import FREE_PORTS, idle  # noqa: F401
from test_sentry import EVENT, envelope
from test_tls import certify
from web import api, fetch, metric, send

ENVELOPE_PATH = "/api/1/envelope/?sentry_key=k"
HEALTH = b"GET /healthz HTTP/1.1\r\n\r\n"
SERVING, NOT_SERVING = b"\x08\x01", b"\x08\x02"


def new_event():
    """The bytes of a request that sends a Sentry event."""
    body = envelope(("event", EVENT), event_id=uuid.uuid4().hex)
    return f"POST {ENVELOPE_PATH} HTTP/1.1\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body


@pytest.fixture
def connect():
    """A function that opens a connection and sends its first bytes."""
    with contextlib.ExitStack() as stack:

        def open_connection(address, first=b""):
            connection = stack.enter_context(socket.create_connection(address.split(":"), TIMEOUT))
            connection.sendall(first)
            return connection

        yield open_connection


def answer(connection, rest=b""):
    if rest:
        connection.sendall(rest)
    response = http.client.HTTPResponse(connection)
    response.begin()
    response.read()
    return response


def grpc_health(client):
    return client.channel.unary_unary("/grpc.health.v1.Health/Check")(b"", timeout=TIMEOUT)


def reload(daemon):
    """Sends SIGHUP, and returns what the daemon logs about it."""
    start = daemon.log.stat().st_size
    daemon.process.send_signal(signal.SIGHUP)
    eventually(lambda: b" reload" in daemon.log.read_bytes()[start:])
    return daemon.log.read_bytes()[start:].decode()


def test_sigterm_fails_the_probes_and_then_finishes_every_request(daemon, connect):
    events = [new_event() for _ in range(3)]
    cuts = (10, len(events[1]) - 10, 0)
    connections = [connect(daemon.http, event[:cut]) for event, cut in zip(events, cuts)]
    assert answer(connections[2], HEALTH).status == 200
    with Client(daemon.address) as client:
        assert grpc_health(client) == SERVING
        daemon.process.terminate()
        eventually(lambda: fetch(daemon, "/readyz").status == 503)
        eventually(lambda: grpc_health(client) == NOT_SERVING)
    assert fetch(daemon, "/healthz").status == 200
    for connection, event, cut in reversed(list(zip(connections, events, cuts))):
        assert answer(connection, event[cut:]).status == 200
    assert daemon.process.wait(TIMEOUT) == 0
    assert len(api(daemon.restart(), "reports")["reports"]) == 3


def test_requests_in_the_accept_queue_are_stored_also_if_half_closed(daemon, connect):
    daemon.process.send_signal(signal.SIGSTOP)
    connections = [connect(daemon.http, new_event()) for _ in range(100)]
    for connection in connections[::2]:
        connection.shutdown(socket.SHUT_WR)
    daemon.process.terminate()
    daemon.process.send_signal(signal.SIGCONT)
    assert {answer(connection).status for connection in connections} == {200}
    assert daemon.process.wait(TIMEOUT) == 0
    assert len(api(daemon.restart(), "reports", limit=200)["reports"]) == 100


@pytest.mark.slow
def test_a_stalled_request_does_not_keep_the_daemon_running(daemon, connect):
    connect(daemon.http, new_event()[:-1])
    assert daemon.stop() == 0
    assert "closing 1 HTTP requests that did not finish" in daemon.log.read_text()


def test_both_ports_serve_during_the_shutdown_delay_until_a_second_signal(idle):  # noqa: F811
    idle.start("--shutdown-delay", "1h").process.terminate()
    eventually(lambda: fetch(idle, "/readyz").status == 503)
    send(idle, "total")
    assert len(api(idle, "reports")["reports"]) == 1
    eventually(lambda: idle.process.terminate() or idle.process.poll() == 0)


def test_the_idle_timeout_does_not_limit_a_request(idle, connect):  # noqa: F811
    idle.start("--http-idle-timeout", "1s")
    event = new_event()
    slow, quiet = connect(idle.http, event[:10]), connect(idle.http, HEALTH)
    assert answer(quiet).status == 200
    assert quiet.recv(1) == b""
    assert answer(slow, event[10:]).status == 200


def test_the_oldest_idle_connection_makes_room_for_a_new_one(idle, connect):  # noqa: F811
    idle.start(wrapper=("prlimit", "--nofile=200"))
    event = new_event()
    busy = connect(idle.http, event[:10])
    connections = [connect(idle.http) for _ in range(300)]
    assert connections[0].recv(1) == b""
    assert answer(connections[-1], HEALTH).status == answer(busy, event[10:]).status == 200
    assert len(api(idle, "reports")["reports"]) == 1


def test_sighup_reloads_alerts_quotas_and_the_admin_token(idle, tmp_path, hook):  # noqa: F811
    config, token = tmp_path / "treefalld.toml", tmp_path / "token"
    config.write_text("")
    idle.start("--config", config)
    send(idle, "before")
    alert = f'[[alerts]]\nwebhook = "{hook.url}"'
    config.write_text(f'quota = "shop=1/h"\nmax-frames = 5\n{alert}')
    assert "restart the daemon to apply the change to max-frames\n" in reload(idle)
    send(idle, "first", project="shop")
    assert hook.events(1) == [("new", "first")]

    config.write_text("quota = 'often'")
    assert re.search("old settings stay: .*treefalld.toml:1: .*is no quota", reload(idle))
    with Client(idle.address) as client, pytest.raises(grpc.RpcError, match="quota"):
        client.ingest(report(), code=CODE | {"function": b"first"}, project="shop")

    config.write_text(alert)
    assert "restart" not in reload(idle)
    send(idle, "second", project="shop")
    assert hook.events(2) == [("new", "first"), ("new", "second")]

    config.write_text(f'admin-token-file = "{token}"')
    for secret, other in ("ab", "ba"):
        token.write_text(secret * 20)
        reload(idle)
        assert fetch(idle, "/metrics", authorization=f"Bearer {secret * 20}").status == 200
        assert fetch(idle, "/metrics", authorization=f"Bearer {other * 20}").status == 401


def test_sighup_renews_the_certificate_and_keeps_connections(idle, tmp_path, connect):  # noqa: F811
    def install(name, *kinds):
        for kind in kinds:
            shutil.copy(tmp_path / f"{name}.{kind}", tmp_path / f"used.{kind}")

    def clients(name):
        """Connects to each port, trusting only that certificate. Returns a check of both."""
        pem = tmp_path / f"{name}.pem"
        context = ssl.create_default_context(cafile=pem)
        web = context.wrap_socket(connect(idle.http), server_hostname="127.0.0.1")
        options = {"grpc.enable_http_proxy": 0, "grpc.use_local_subchannel_pool": 1}
        credentials = grpc.ssl_channel_credentials(pem.read_bytes())
        channel = grpc.secure_channel(idle.address, credentials, options.items())
        check = channel.unary_unary("/grpc.health.v1.Health/Check")
        return lambda: answer(web, HEALTH).status == 200 and check(b"", timeout=TIMEOUT) == SERVING

    for name in ("old", "new"):
        certify(tmp_path, name, "subjectAltName=IP:127.0.0.1")
    install("old", "pem", "key")
    idle.start("--tls-cert", tmp_path / "used.pem", "--tls-key", tmp_path / "used.key")
    earlier = clients("old")
    assert earlier()
    install("new", "pem")
    assert "tls-key is not the key" in reload(idle)
    assert clients("old")()
    install("new", "key")
    assert "restart" not in reload(idle)
    assert clients("new")() and earlier()


def test_sighup_during_start_up_is_a_reload(tmp_path):
    config = tmp_path / "treefalld.toml"
    os.mkfifo(config)
    command = [BUILD / "bin/treefalld", "--data", tmp_path / "data", "--config", config]
    with subprocess.Popen([*command, *FREE_PORTS], stdout=subprocess.PIPE) as process:
        try:
            with config.open("w"):  # The daemon now waits for the file's text.
                process.send_signal(signal.SIGHUP)
                config.unlink()
            assert process.stdout.readline().startswith(b"treefalld ready")
        finally:
            process.terminate()
    assert process.returncode == 0


@pytest.mark.parametrize(
    ("flags", "is_exposed"),
    [
        (["https://errors.example/treefall"], True),
        (["http://127.example"], True),
        (["https://errors.example", "--admin-token", "x" * 20], False),
        (["http://localhost:8080/treefall"], False),
        (["http://[::1]:8080"], False),
    ],
)
def test_a_public_url_with_no_token_is_warned_about(idle, flags, is_exposed):  # noqa: F811
    idle.start("--public-url", *flags)
    assert ("no access control" in idle.log.read_text()) == is_exposed


@pytest.mark.skipif(SANITIZED, reason="a sanitizer's allocator does not throw")
def test_running_out_of_memory_fails_only_the_request(idle):  # noqa: F811
    idle.start("--max-request-bytes", "1GiB")
    pid = idle.process.pid
    large = gzip.compress(b" " * (200 << 20), 1)
    with Client(idle.address) as client:
        client.ingest(report())
        size = int(re.search(r"VmData:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) << 10
        resource.prlimit(pid, resource.RLIMIT_DATA, (size + (100 << 20),) * 2)
        assert fetch(idle, ENVELOPE_PATH, "POST", large, content_encoding="gzip").status == 500
        with pytest.raises(grpc.RpcError, match="out of memory") as failure:
            client.call_with_bytes("Ingest", large)
        assert failure.value.code() == grpc.StatusCode.INTERNAL
    send(idle, "after")
    assert metric(idle, "handler_exceptions_total") == 2
    assert idle.stop() == 0
    assert idle.log.read_text().count("error the daemon ran out of memory") == 2
