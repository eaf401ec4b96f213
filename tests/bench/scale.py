"""Times the dashboard's queries at several store sizes, while a simulated fleet sends reports."""

import contextlib
import http.client
import json
import os
import statistics
import subprocess
import time

from bench_support import fleet_load_command, fresh_daemon, print_row, report_count

SIZES = [int(size) for size in os.environ.get("BENCH_SIZES", "1000000,10000000").split(",")]
DAYS = 14
ROUNDS, MAX_MILLIS_PER_ROUTE = 9, 10_000
# The background load in reports per second. 0 means as fast as the daemon accepts them.
LOADS = {"1,000/s": 1000, "a storm": 0}


def get(daemon, route):
    with contextlib.closing(http.client.HTTPConnection(daemon.http)) as connection:
        connection.request("GET", f"/api/v1/{route}")
        response = connection.getresponse()
        assert response.status == 200
        return response.read()


def median_millis(daemon, route):
    times = []
    while len(times) < ROUNDS and sum(times) < MAX_MILLIS_PER_ROUTE:
        start = time.perf_counter()
        get(daemon, route)
        times.append((time.perf_counter() - start) * 1e3)
    return statistics.median(times)


def routes_of(daemon):
    largest = json.loads(get(daemon, "issues?sort=reports"))["issues"][0]["id"]
    oldest = json.loads(get(daemon, "reports?query=refund&reverse=1&limit=50"))["reports"]
    # An exception group can match through one member and show the message of another.
    user = next(each["message"].split()[1] for each in oldest if "refund" in each["message"])
    return {
        "issue list": "issues",
        "the largest issue's page": f"issues/{largest}",
        "its tree": f"tree?id={largest}",
        "search for a common word": "issues?query=refund",
        "search for an id in one report": f"issues?query={user}",
        "counts by release": "stats?by=release",
    }


def measure(daemon, per_second, lean=False):
    routes = routes_of(daemon)
    command = fleet_load_command(daemon, 5_000_000, per_second=per_second, lean=lean)
    with subprocess.Popen(command) as load:
        try:
            time.sleep(1)
            return {title: median_millis(daemon, route) for title, route in routes.items()}
        finally:
            load.terminate()


def run():
    results = {}
    with fresh_daemon("--max-disk-bytes", "none") as (daemon, host):
        for size in SIZES:
            missing = size - report_count(host)
            seconds = float(subprocess.check_output(fleet_load_command(daemon, missing, days=DAYS)))
            assert report_count(host) >= size
            row = results[size] = {
                "filled_per_second": missing / seconds,
                "bytes": daemon.disk_bytes() / size,
                **{name: measure(daemon, rate) for name, rate in LOADS.items()},
                "peak_mb": daemon.peak_memory(),
            }
            print_row(f"at {size:,} reports, during", *LOADS)
            for title in row["a storm"]:
                print_row(title, *(f"{row[name][title]:.1f} ms" for name in LOADS))
            print(
                f"filled at {row['filled_per_second']:,.0f} a second, {row['bytes']:.0f} B each; "
                f"the daemon's peak is {row['peak_mb']:.0f} MB\n",
                flush=True,
            )
    return results
