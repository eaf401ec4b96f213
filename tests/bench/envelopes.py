"""Sentry's envelopes to disk, and the collector's memory, beside Bugsink."""

import gzip
import json
import re
import socket
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import sentry_sdk
from bench_support import found, fresh, megabytes, middle, scratch, show
from bugsink_peer import Bugsink
from cluster import Cluster
from workload import key_error

CONNECTIONS = 32
OUR_COUNT, THEIR_COUNT = 10_000, 400
MARK = 987_654_321


def make_envelopes():
    """The failure as sentry-sdk sends it, with a new id and new values in each. Also its size."""
    events = []

    class Keep(sentry_sdk.transport.Transport):
        def capture_envelope(self, envelope):
            events.append(envelope.get_event())

    collected = {"stack_frame_variables": True}
    sentry_sdk.init("http://key@127.0.0.1/1", transport=Keep, data_collection=collected)
    sentry_sdk.capture_exception(key_error(MARK))
    (event,) = filter(None, events)
    text = json.dumps(event, separators=(",", ":"))

    def envelope(number):
        new = uuid.uuid4().hex
        payload = text.replace(event["event_id"], new).replace(str(MARK), str(number))
        payload = payload.replace(str(MARK // 4)[:-2], str(number // 4))
        head = f'{{"event_id":"{new}"}}\n{{"type":"event","length":{len(payload)}}}\n'
        return gzip.compress((head + payload + "\n").encode(), 1)

    return [envelope(number) for number in range(OUR_COUNT + 1)], len(text)


def post_all(dsn, bodies):
    """With bare sockets, so that the sender takes little of the machine."""
    url = urlsplit(dsn)
    head = (
        f"POST /api{url.path}/envelope/ HTTP/1.1\r\nHost: {url.hostname}:{url.port}\r\n"
        f"X-Sentry-Auth: Sentry sentry_version=7, sentry_key={url.username}\r\n"
        "Content-Type: application/x-sentry-envelope\r\nContent-Encoding: gzip\r\n"
        "Content-Length: %d\r\n\r\n"
    ).encode()

    def post_some(some):
        connection = None
        for body in some:
            connection = connection or socket.create_connection((url.hostname, url.port))
            connection.sendall(head % len(body) + body)
            answer = b""
            while not answer.endswith(b"}") and (more := connection.recv(4096)):
                answer += more
            assert answer.startswith(b"HTTP/1.1 200"), answer
            if re.search(rb"(?i)connection: close", answer):
                connection = connection.close()
        if connection:
            connection.close()

    with ThreadPoolExecutor(CONNECTIONS) as pool:
        list(pool.map(post_some, (bodies[at::CONNECTIONS] for at in range(CONNECTIONS))))


def measure(dsn, bodies, count_found, pids):
    def deliver(some, expected):
        post_all(dsn, some)
        while count_found() < expected:
            time.sleep(0.2)

    deliver(bodies[:1], 1)
    idle, start = megabytes(pids()), time.perf_counter()
    deliver(bodies[1:], len(bodies))
    return {"per_second": (len(bodies) - 1) / (time.perf_counter() - start), "idle_mb": idle}


def measure_daemon(daemon, host, bodies):
    dsn = f"http://key@{daemon.http}/1"
    return measure(dsn, bodies, lambda: found(host), lambda: [daemon.process.pid])


def ours(bodies):
    with fresh() as (daemon, host):
        figures = measure_daemon(daemon, host, bodies)
        daemon.stop()
        return figures | {"bytes": daemon.disk_bytes() / len(bodies)}


def ours_on_a_cluster(bodies):
    with (
        scratch() as folder,
        Cluster(folder) as cluster,
        fresh("--store", cluster.url()) as running,
    ):
        return measure_daemon(*running, bodies)


def theirs(bodies):
    with scratch() as folder:
        with Bugsink(folder) as peer:
            figures = measure(peer.dsn, bodies, peer.found, peer.pids)
        size = sum(path.stat().st_size for path in folder.glob("db.sqlite3*"))
        return figures | {"bytes": size / len(bodies)}


def run():
    bodies, size = make_envelopes()
    treefall, bugsink = middle(ours, bodies), theirs(bodies[: THEIR_COUNT + 1])
    show(f"Sentry's events of {size:,} B", "Treefall", "Bugsink", "ratio")
    titles = {"per_second": "to disk, a second", "bytes": "each on disk, B", "idle_mb": "idle, MB"}
    for name, title in titles.items():
        pair = treefall[name], bugsink[name]
        ratio = pair[0] / pair[1] if name == "per_second" else pair[1] / pair[0]
        show(title, *(f"{each:,.0f}" for each in pair), f"{ratio:.1f}x")
    cluster = middle(ours_on_a_cluster, bodies)
    show("to two shards, a second", f"{cluster['per_second']:,.0f}")
    return {"event_bytes": size, "treefall": treefall, "bugsink": bugsink, "cluster": cluster}
