"""Measures how fast `treefall import` reads a log where one record in 5,000 has a traceback."""

import json
import random
import statistics
import tempfile
import time
from pathlib import Path

from harness import ROOT, Daemon, Host

RECORDS, RECORDS_PER_TRACEBACK, COPIES = 100_000, 5000, 20
TRACEBACK = (ROOT / "tests/e2e/log_cases/bare-stderr.log").read_text().split("orders\n")[1]


def records():
    rng = random.Random(1)
    for index in range(RECORDS):
        timestamp = f"2026-03-09T14:{index // 6000:02}:{index // 100 % 60:02}.{index % 100:02}0Z"
        path = f"/orders/{rng.randrange(10**6)}/lines?expand=tax"
        text = f"INFO [shop.http] GET {path} 200 ({rng.randrange(900)} ms) Firefox/135.0\n"
        yield (
            timestamp,
            "ERROR [shop] failed\n" + TRACEBACK if index % RECORDS_PER_TRACEBACK == 0 else text,
        )


def docker(timestamp, text):
    lines = text.splitlines(keepends=True)
    return "".join(
        json.dumps({"log": each, "stream": "stderr", "time": timestamp}) + "\n" for each in lines
    )


def run():
    results = {}
    for layout, write in {"plain": "{} {}".format, "docker": docker}.items():
        with tempfile.TemporaryDirectory(dir=ROOT / "build") as name:
            daemon = Daemon(Path(name)).start()
            try:
                host = Host(Path(name), daemon.address)
                log = host.write(
                    "app.log", "".join(write(*each) for each in records()).encode() * COPIES
                )
                rates = []
                for project in "abc":
                    start = time.perf_counter()
                    printed = host.cli("import", "--project", project, log).stdout
                    rates.append(log.stat().st_size / 1e6 / (time.perf_counter() - start))
                    assert (
                        f"stored {RECORDS // RECORDS_PER_TRACEBACK * COPIES} reports" in printed
                    ), printed
            finally:
                daemon.stop()
        results[layout] = {"megabytes_per_second": statistics.median(rates)}
        print(f"import, {layout:8}{statistics.median(rates):6,.0f} MB/s", flush=True)
    return results
