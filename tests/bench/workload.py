"""The failing program of the benchmarks. It prints one JSON object.

workload.py treefall|sentry defaults|plain|locals|group COUNT
"""

import dataclasses
import json
import logging
import os
import statistics
import sys
import time

from checkout_steps import step_1

FRAMES = 21
BREADCRUMBS = 20
log = logging.getLogger("shop")


@dataclasses.dataclass
class Order:
    id: int
    country: str


def descend(depth, number):
    sku = f"sku-{number}"
    price = number * 0.25 + depth
    return descend(depth - 1, number) if depth else {}[sku] * price


def key_error(number):
    try:
        descend(FRAMES - 2, number)
    except KeyError as error:
        return error


def distinct_frames_failure(number):
    """Logs breadcrumbs, then fails in 21 distinct frames that hold the order, strings and dicts."""
    order = Order(number, "fr")
    name = f"order-{number}"
    try:
        step_1(order, {"name": name, "step": 0})
    except KeyError as error:
        return error


def group(number):
    return ExceptionGroup("batch", [key_error(100 * number + member) for member in range(100)])  # noqa: F821


def start(agent, with_locals):
    """Starts the agent, and returns its capture function and its flush function."""
    if agent == "treefall":
        import treefall

        treefall.init(locals=with_locals, max_spool_bytes=4 << 30)
        return treefall.capture, lambda: treefall.flush(600)

    import sentry_sdk

    class DiscardingTransport(sentry_sdk.transport.Transport):
        def capture_envelope(self, envelope):
            pass

    collected = {"stack_frame_variables": with_locals}
    sentry_sdk.init(
        "http://key@127.0.0.1/1", transport=DiscardingTransport, data_collection=collected
    )
    return sentry_sdk.capture_exception, lambda: True


def main(agent, work, count):
    capture, flush = start(agent, with_locals=work in ("defaults", "locals"))
    fail = {"defaults": distinct_frames_failure, "group": group}.get(work, key_error)
    if work == "defaults":
        # Every report carries these. Writing them for each failure would mostly time `logging`.
        logging.basicConfig(level=logging.INFO, filename=os.devnull)
        for step in range(BREADCRUMBS):
            log.info("order %d passed step %d", 1000 + step, step)
    assert capture(fail(0)) and flush()
    times = []
    began = time.perf_counter()
    for number in range(1, int(count) + 1):
        error = fail(number)
        before = time.perf_counter()
        report_id = capture(error)
        times.append(time.perf_counter() - before)
        assert report_id
    assert flush()
    seconds = time.perf_counter() - began
    print(
        json.dumps(
            {
                "median": statistics.median(times),
                "mean": sum(times) / len(times),
                "seconds": seconds,
            }
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
