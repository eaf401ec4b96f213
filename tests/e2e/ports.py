"""Allocates loopback ports that nothing else takes, even while a test's server is down."""

import contextlib
import itertools
import os
import random
import socket
import threading

# These are below Linux's ephemeral range, so the kernel never assigns one to a client, or to a
# server that asks for port 0.
POOL = range(20_000, 32_000)


def ports_for_worker(worker, workers):
    """One pytest worker's share of POOL, rotated at random so that two runs seldom collide."""
    share = POOL[worker::workers]
    start = random.SystemRandom().randrange(len(share))
    return [*share[start:], *share[:start]]


_worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
_candidates = itertools.cycle(ports_for_worker(_worker % _workers, _workers))
_lock = threading.Lock()


def free_port():
    with _lock:
        for port in itertools.islice(_candidates, len(POOL)):
            with socket.socket() as probe, contextlib.suppress(OSError):
                probe.bind(("127.0.0.1", port))
                return port
    raise AssertionError(f"every port in {POOL} is taken")


def free_address():
    return f"127.0.0.1:{free_port()}"
