"""Compares Treefall with Bugsink on Sentry envelopes: ingest rate, disk use and idle memory."""

import gzip
import json
import re
import socket
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import sentry_sdk
from bench_support import (
    fresh_daemon,
    median_of_runs,
    print_row,
    pss_megabytes,
    report_count,
    scratch_folder,
)
from bugsink_peer import Bugsink
from cluster import Cluster
from workload import key_error

CONNECTIONS = 32
TREEFALL_COUNT, BUGSINK_COUNT = 10_000, 400
PLACEHOLDER = 987_654_321


def make_envelopes():
    """Returns gzipped envelopes of the failure as sentry-sdk sends it, and one event's size.

    Each envelope has a new event id and new values.
    """
    events = []

    class RecordingTransport(sentry_sdk.transport.Transport):
        def capture_envelope(self, envelope):
            events.append(envelope.get_event())

    collected = {"stack_frame_variables": True}
    sentry_sdk.init(
        "http://key@127.0.0.1/1", transport=RecordingTransport, data_collection=collected
    )
    sentry_sdk.capture_exception(key_error(PLACEHOLDER))
    (event,) = filter(None, events)
    text = json.dumps(event, separators=(",", ":"))

    def envelope(number):
        event_id = uuid.uuid4().hex
        payload = text.replace(event["event_id"], event_id).replace(str(PLACEHOLDER), str(number))
        payload = payload.replace(str(PLACEHOLDER // 4)[:-2], str(number // 4))
        header = f'{{"event_id":"{event_id}"}}\n{{"type":"event","length":{len(payload)}}}\n'
        return gzip.compress((header + payload + "\n").encode(), 1)

    return [envelope(number) for number in range(TREEFALL_COUNT + 1)], len(text)


def post_all(dsn, bodies):
    """Posts the envelopes over raw sockets, so that the sender uses little CPU."""
    url = urlsplit(dsn)
    header = (
        f"POST /api{url.path}/envelope/ HTTP/1.1\r\nHost: {url.hostname}:{url.port}\r\n"
        f"X-Sentry-Auth: Sentry sentry_version=7, sentry_key={url.username}\r\n"
        "Content-Type: application/x-sentry-envelope\r\nContent-Encoding: gzip\r\n"
        "Content-Length: %d\r\n\r\n"
    ).encode()

    def post_batch(batch):
        connection = None
        for body in batch:
            connection = connection or socket.create_connection((url.hostname, url.port))
            connection.sendall(header % len(body) + body)
            response = b""
            while not response.endswith(b"}") and (chunk := connection.recv(4096)):
                response += chunk
            assert response.startswith(b"HTTP/1.1 200"), response
            if re.search(rb"(?i)connection: close", response):
                connection = connection.close()
        if connection:
            connection.close()

    with ThreadPoolExecutor(CONNECTIONS) as pool:
        list(pool.map(post_batch, (bodies[index::CONNECTIONS] for index in range(CONNECTIONS))))


def measure(dsn, bodies, count_stored, pids):
    def deliver(batch, expected):
        post_all(dsn, batch)
        while count_stored() < expected:
            time.sleep(0.2)

    deliver(bodies[:1], 1)
    idle, start = pss_megabytes(pids()), time.perf_counter()
    deliver(bodies[1:], len(bodies))
    return {"per_second": (len(bodies) - 1) / (time.perf_counter() - start), "idle_mb": idle}


def measure_daemon(daemon, host, bodies):
    dsn = f"http://key@{daemon.http}/1"
    return measure(dsn, bodies, lambda: report_count(host), lambda: [daemon.process.pid])


def measure_treefall(bodies):
    with fresh_daemon() as (daemon, host):
        figures = measure_daemon(daemon, host, bodies)
        daemon.stop()
        return figures | {"bytes": daemon.disk_bytes() / len(bodies)}


def measure_treefall_cluster(bodies):
    with (
        scratch_folder() as folder,
        Cluster(folder) as cluster,
        fresh_daemon("--store", cluster.url()) as running,
    ):
        return measure_daemon(*running, bodies)


def measure_bugsink(bodies):
    with scratch_folder() as folder:
        with Bugsink(folder) as peer:
            figures = measure(peer.dsn, bodies, peer.report_count, peer.pids)
        size = sum(path.stat().st_size for path in folder.glob("db.sqlite3*"))
        return figures | {"bytes": size / len(bodies)}


def run():
    bodies, size = make_envelopes()
    treefall = median_of_runs(measure_treefall, bodies)
    bugsink = measure_bugsink(bodies[: BUGSINK_COUNT + 1])
    print_row(f"Sentry's events of {size:,} B", "Treefall", "Bugsink", "ratio")
    titles = {"per_second": "to disk, a second", "bytes": "each on disk, B", "idle_mb": "idle, MB"}
    for name, title in titles.items():
        pair = treefall[name], bugsink[name]
        ratio = pair[0] / pair[1] if name == "per_second" else pair[1] / pair[0]
        print_row(title, *(f"{each:,.0f}" for each in pair), f"{ratio:.1f}x")
    cluster = median_of_runs(measure_treefall_cluster, bodies)
    print_row("to two shards, a second", f"{cluster['per_second']:,.0f}")
    return {"event_bytes": size, "treefall": treefall, "bugsink": bugsink, "cluster": cluster}
