"""Ports of loopback that stay free until a test listens on them, and while its server is down."""

import contextlib
import itertools
import os
import random
import socket
import threading

# Linux gives out none so low, whether to a client or to a server that asks for port 0.
POOL = range(20_000, 32_000)


def share_of(worker, workers):
    """Those of one of pytest's processes, from a random one on, so that two runs seldom meet."""
    share = POOL[worker::workers]
    start = random.SystemRandom().randrange(len(share))
    return [*share[start:], *share[:start]]


_worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
_turns = itertools.cycle(share_of(_worker % _workers, _workers))
_lock = threading.Lock()


def free_port():
    with _lock:
        for port in itertools.islice(_turns, len(POOL)):
            with socket.socket() as probe, contextlib.suppress(OSError):
                probe.bind(("127.0.0.1", port))
                return port
    raise AssertionError(f"every port in {POOL} is taken")


def free_address():
    return f"127.0.0.1:{free_port()}"
