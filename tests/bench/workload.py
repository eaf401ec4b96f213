"""The failing program of the benchmarks. It prints one JSON object.

workload.py treefall|sentry plain|locals|group COUNT
"""

import json
import statistics
import sys
import time

FRAMES = 21


def descend(depth, number):
    sku = f"sku-{number}"
    price = number * 0.25 + depth
    return descend(depth - 1, number) if depth else {}[sku] * price


def key_error(number):
    try:
        descend(FRAMES - 2, number)
    except KeyError as error:
        return error


def group(number):
    return ExceptionGroup("batch", [key_error(100 * number + member) for member in range(100)])  # noqa: F821


def start(agent, with_locals):
    """Returns the agent's function that captures, and the one that waits for delivery."""
    if agent == "treefall":
        import treefall

        treefall.init(locals=with_locals, max_spool_bytes=4 << 30)
        return treefall.capture, lambda: treefall.flush(600)

    import sentry_sdk

    class Drop(sentry_sdk.transport.Transport):
        def capture_envelope(self, envelope):
            pass

    collected = {"stack_frame_variables": with_locals}
    sentry_sdk.init("http://key@127.0.0.1/1", transport=Drop, data_collection=collected)
    return sentry_sdk.capture_exception, lambda: True


def main(agent, work, count):
    capture, flush = start(agent, work == "locals")
    fail = group if work == "group" else key_error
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
