"""More than the daemon can take, and input past its limits. All of it is bounded, on loopback."""

import contextlib
import gzip
import http.client
import json
import socket
import sqlite3
import threading
import time
import zlib
from concurrent.futures import ThreadPoolExecutor

import brotli
import grpc
import pytest
import zstandard
from harness import TIMEOUT, eventually
from protocol_client import STORED, Client, outcomes, report
from test_access import CONFIGURED_TOKEN, secured  # noqa: F401
from test_delivery import capture
from test_otlp import run_sdk
from test_sentry import EVENT, envelope, post
from web import api, fetch, metric, send

MIB = 1 << 20
# Enough for the idle daemon, its budget for ingest, and one request of the largest size.
MAX_MEMORY_MIB = 320
EXHAUSTED = grpc.StatusCode.RESOURCE_EXHAUSTED
SENTRY = "/api/1/envelope/?sentry_key=k"


@contextlib.contextmanager
def stalled(daemon):
    """Blocks the daemon's writes, as a disk that hangs would."""
    with contextlib.closing(sqlite3.connect(daemon.data / "treefall.db", TIMEOUT)) as database:
        database.execute("BEGIN IMMEDIATE")
        yield


def test_senders_are_told_to_retry_while_queries_answer(host, daemon):
    send(daemon, "before")
    refused, reasons = [], set()

    def by_grpc(client):
        reports = [report(b"x" * 60_000) for _ in range(50)]
        while True:
            try:
                return outcomes(client.ingest(*reports)).count(STORED)
            except grpc.RpcError as error:
                refused.append(error.code())
                reasons.add(dict(error.trailing_metadata()).get("treefall-reason"))
                time.sleep(0.5)

    def by_http():
        body = envelope(("event", EVENT), ("attachment", "x" * 3 * MIB))
        while (answer := fetch(daemon, SENTRY, "POST", body)).status != 200:
            refused.append((answer.status, answer.getheader("Retry-After")))
            time.sleep(0.5)
        return 1

    with Client(daemon.address) as client, ThreadPoolExecutor(120) as pool:
        with stalled(daemon):
            senders = [pool.submit(by_grpc, client) for _ in range(60)]
            senders += [pool.submit(by_http) for _ in range(60)]
            eventually(lambda: EXHAUSTED in refused and (429, "1") in refused)
            assert len(host.rows("issues", "--json")) == len(api(daemon, "issues")["issues"]) == 1
        assert sum(sender.result() for sender in senders) == 3060
    assert "REASON_OVERLOADED" in reasons and "REASON_TOO_LARGE" not in reasons
    assert set(refused) <= {EXHAUSTED, grpc.StatusCode.UNAVAILABLE, (429, "1"), (503, None)}
    assert sum(issue["reports"] for issue in host.rows("issues", "--json")) == 3061
    assert daemon.peak_memory() < 1.5 * MAX_MEMORY_MIB


def test_one_projects_quota_leaves_the_others_alone(host, daemon):
    daemon.restart("--quota", "5/h, blog=none")
    with Client(daemon.address) as client:
        assert outcomes(client.ingest(*(report() for _ in range(7)))) == [STORED] * 5 + [0] * 2
        with pytest.raises(grpc.RpcError) as caught:
            client.ingest(report())
        assert (
            caught.value.code() == EXHAUSTED and "project default is over" in caught.value.details()
        )
        client.ingest(*(report(fingerprint=[b"%d" % number]) for number in range(20)))
    answer = post(daemon, envelope(("event", EVENT), ("session", "{}")), status=429)
    assert 0 < int(answer.getheader("Retry-After")) <= 60
    assert not answer.getheader("X-Sentry-Rate-Limits")
    send(daemon, "checkout", 5, project="shop")
    send(daemon, "publish", 500, project="blog")
    assert metric(daemon, 'ingest_requests_total{outcome="over_quota"}') == 2


def test_what_a_quota_holds_back_arrives_later(host, daemon, any_python):
    daemon.restart("--quota", "10/s")
    ids = capture(host, any_python, 130, end="assert treefall.flush(100)").stdout.split()
    assert host.stored_ids() == sorted(ids)
    text = 'Traceback (most recent call last):\n  File "a.py", line 1, in f\nOSError: {}\n'
    log = host.write("app.log", "".join(map(text.format, range(115))) + text.replace("OS", "Key"))
    assert "stored 116 reports" in host.cli("import", log, "--project", "logs").stdout


@pytest.mark.parametrize("protocol", ["grpc", "http"])
def test_opentelemetrys_repeats_are_counted_and_its_exporter_retries_the_rest(
    host, daemon, protocol
):
    daemon.restart("--quota", "1/s")
    program = """
kinds = [KeyError] * 20 + [type(f"Error{number}", (Exception,), {}) for number in range(14)]
for kind in kinds:
    with tracer.start_as_current_span("s") as span: span.record_exception(kind("sku"))
"""
    run_sdk(host, daemon, protocol, program, OTEL_EXPORTER_OTLP_TIMEOUT="100")
    assert sorted(issue["reports"] for issue in host.rows("issues", "--json")) == [1] * 14 + [20]
    assert metric(daemon, "repeats_counted_total") > 0


def bomb(encoding):
    """Returns half a gibibyte of spaces, compressed."""
    packer = {
        "gzip": zlib.compressobj(1, wbits=31),
        "deflate": zlib.compressobj(1),
        "zstd": zstandard.ZstdCompressor().compressobj(),
        "br": brotli.Compressor(quality=1),
    }[encoding]
    add, end = (
        (packer.process, packer.finish) if encoding == "br" else (packer.compress, packer.flush)
    )
    return b"".join(add(b" " * (8 * MIB)) for _ in range(64)) + end()


@pytest.mark.parametrize("encoding", ["gzip", "deflate", "br", "zstd"])
def test_compression_bombs_over_http(daemon, encoding):
    body, headers = (
        bomb(encoding),
        {"content_encoding": encoding, "content_type": "application/x-protobuf"},
    )
    for path in (SENTRY, "/v1/logs"):
        answer = fetch(daemon, path, "POST", body, **headers)
        assert answer.status == 413 and "max-request-bytes" in answer.body
    with ThreadPoolExecutor(16) as pool:
        answers = pool.map(
            lambda _: fetch(daemon, SENTRY, "POST", body, **headers).status, range(16)
        )
        assert set(answers) <= {413, 429}
    assert daemon.peak_memory() < MAX_MEMORY_MIB
    post(daemon, gzip.compress(envelope(("event", EVENT))), content_encoding="gzip")


@pytest.mark.parametrize("compression", [grpc.Compression.Gzip, grpc.Compression.Deflate])
def test_a_compression_bomb_over_grpc(daemon, compression):
    with Client(daemon.address) as client:
        with pytest.raises(grpc.RpcError) as caught:
            client.call_with_bytes("Ingest", bytes(400 * MIB), compression=compression)
        assert caught.value.code() == EXHAUSTED and "larger than max" in caught.value.details()
        client.call_with_bytes("Ingest", b"\x0a\x01p" * 1000, compression=compression)
    assert daemon.peak_memory() < MAX_MEMORY_MIB


def field(number, payload):
    size, length = len(payload), b""
    while size > 127:
        size, length = size >> 7, length + bytes([size & 127 | 128])
    return bytes([number << 3 | 2]) + length + bytes([size]) + payload


def test_millions_of_small_parts(daemon):
    empty = 14 * MIB
    with Client(daemon.address) as client:
        for name, request in [
            ("Ingest", field(2, field(3, b"") * empty)),
            ("Ingest", field(15, b"") * empty),
            ("GetTree", field(2, b"") * empty),
        ]:
            with pytest.raises(grpc.RpcError) as caught:
                client.call_with_bytes(name, request)
            assert caught.value.code() == EXHAUSTED and "larger than max" in caught.value.details()
    logs = fetch(
        daemon, "/v1/logs", "POST", field(1, b"") * empty, content_type="application/x-protobuf"
    )
    assert logs.status == 413
    frames = json.dumps({"stacktrace": {"frames": [{}] * 1_500_000}})
    assert "values" in post(daemon, envelope(("event", frames)), status=413).body
    assert "items" in post(daemon, b"{}\n" + b"{}\n\n" * (4 * MIB), status=400).body
    assert daemon.peak_memory() < MAX_MEMORY_MIB


def test_deep_nesting(daemon):
    def nested(depth):
        return '{"extra": {"a": ' + "[" * (depth - 2) + "]" * (depth - 2) + "}}"

    post(daemon, envelope(("event", nested(256))))
    for depth in (257, 400_000):
        assert "over 256 deep" in post(daemon, envelope(("event", nested(depth))), status=400).body
        assert (
            fetch(daemon, "/v1/logs", "POST", nested(depth), content_type="application/json").status
            == 400
        )
    value = b""
    for _ in range(5000):
        value = field(5, field(1, value))
    export = field(1, field(2, field(2, field(5, value))))
    assert (
        fetch(daemon, "/v1/logs", "POST", export, content_type="application/x-protobuf").status
        == 400
    )
    change = fetch(
        daemon, "/api/v1/issues/resolve", "POST", nested(30_000), content_type="application/json"
    )
    assert change.status == 400


def test_an_http_body_that_never_ends(daemon):
    head = f"POST {SENTRY} HTTP/1.1\r\nHost: x\r\n".encode()
    for start, chunks in [
        (b"Content-Length: 99999999999\r\n\r\n", 0),
        (b"Transfer-Encoding: chunked\r\n\r\n", 33),
    ]:
        with socket.create_connection(daemon.http.split(":"), TIMEOUT) as connection:
            connection.sendall(head + start)
            for _ in range(chunks):
                connection.sendall(b"100000\r\n" + bytes(MIB) + b"\r\n")
            answer = http.client.HTTPResponse(connection)
            answer.begin()
            assert answer.status == 413 and b"max-request-bytes" in answer.read()

    with contextlib.ExitStack() as stack:
        for _ in range(20):
            connection = stack.enter_context(
                socket.create_connection(daemon.http.split(":"), TIMEOUT)
            )
            connection.sendall(head + b"Content-Length: 33000000\r\n\r\n" + bytes(30 * MIB))
        post(daemon, envelope(("event", EVENT)))
    assert daemon.peak_memory() < MAX_MEMORY_MIB


def test_a_grpc_message_that_is_far_too_long(daemon):
    with Client(daemon.address) as client, pytest.raises(grpc.RpcError):
        client.call_with_bytes("Ingest", bytes(700 * MIB))
    send(daemon, "after")
    assert daemon.peak_memory() < MAX_MEMORY_MIB


def test_a_small_brotli_body_with_a_large_window(daemon):
    body = brotli.compress(bytes(40 * MIB), quality=5, lgwin=24)

    def send_one(_):
        return fetch(daemon, "/api/1/envelope/", "POST", body, content_encoding="br").status

    with ThreadPoolExecutor(32) as pool:
        assert set(pool.map(send_one, range(64))) <= {400, 429}
    assert daemon.peak_memory() < MAX_MEMORY_MIB


@pytest.mark.parametrize(
    "path, kind",
    [
        ("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo", "none"),
        ("/treefall.v1.IngestService/Ingest", "ingest other"),
        ("/treefall.v1.QueryService/Tail", "read other"),
    ],
)
def test_one_callers_stalled_calls_keep_nobody_else_out(secured, path, kind):  # noqa: F811
    over = threading.Event()

    def requests():
        if "Tail" in path:
            yield b""
        over.wait()

    with Client(secured.daemon.address, secured.tokens[kind]) as idle:
        try:
            start = idle.channel.stream_stream(path)
            calls = [start(requests(), metadata=idle.metadata) for _ in range(300)]
            eventually(lambda: sum(call.done() for call in calls) >= 300 - 256)
            with Client(secured.daemon.address, CONFIGURED_TOKEN) as client:
                assert outcomes(client.ingest(report())) == [STORED]
                assert client.call("ListTokens").tokens
                tail = client.channel.unary_stream("/treefall.v1.QueryService/Tail")
                assert next(tail(b"", metadata=client.metadata, timeout=TIMEOUT))
        finally:
            over.set()


def test_stalled_bodies_of_others_keep_no_sender_out(secured):  # noqa: F811
    daemon = secured.daemon
    with contextlib.ExitStack() as stack:
        for key in ("", secured.tokens["ingest other"]):
            for size in [32 * MIB - 1] + [8 * MIB] * 2 + [MIB // 4] * 64:
                connection = socket.create_connection(daemon.http.split(":"), TIMEOUT)
                head = f"POST /api/3/store/?sentry_key={key} HTTP/1.1\r\n"
                head += f"Content-Length: {size}\r\n\r\n"
                stack.enter_context(connection).sendall(head.encode() + bytes(size - 1))
        path = f"/api/2/store/?sentry_key={secured.tokens['ingest own']}"
        assert fetch(daemon, path, "POST", json.dumps({"message": "x" * 50_000})).status == 200
        body = json.dumps({"token": CONFIGURED_TOKEN})
        answer = fetch(daemon, "/api/v1/sign-in", "POST", body, content_type="application/json")
        assert answer.status == 200


def test_an_idle_connection_keeps_no_answer(daemon):
    large = report(details=[{"name": b"%d" % n, "value": b"x" * 60_000} for n in range(60)])
    with Client(daemon.address) as client, contextlib.ExitStack() as stack:
        client.ingest(large)
        for _ in range(100):
            connection = http.client.HTTPConnection(daemon.http, timeout=TIMEOUT)
            stack.callback(connection.close)
            connection.request("GET", f"/api/v1/reports/{large['id'].hex()}")
            assert len(connection.getresponse().read()) > 3 * MIB
    assert daemon.peak_memory() < MAX_MEMORY_MIB
