"""Measures the agent's cost per capture and at startup, against sentry-sdk, and when idle."""

from bench_support import fresh_daemon, median_of_runs, print_row, report_count, run_workload

# For each workload, the number of failures that Treefall and sentry-sdk each capture.
FAILURE_COUNTS = {
    "defaults": (10_000, 100),
    "plain": (50_000, 300),
    "locals": (20_000, 200),
    "group": (500, 5),
}
TITLES = {
    "defaults": "default settings",
    "plain": "recursion, locals off",
    "locals": "recursion, with locals",
    "group": "a group of 100, locals off",
}


def measure(agent, work, count):
    with fresh_daemon() as (_, host):
        figures = run_workload(host, "workload.py", agent, work, count)
        assert agent != "treefall" or report_count(host) == count + 1
    return figures


def capture():
    print_row("capture", "Treefall", "sentry-sdk", "ratio")
    results = {}
    for work, (our_count, their_count) in FAILURE_COUNTS.items():
        ours = median_of_runs(measure, "treefall", work, our_count)["median"] * 1e6
        theirs = median_of_runs(measure, "sentry", work, their_count)["median"] * 1e6
        results[work] = {
            "capture_us": ours,
            "sentry_sdk_capture_us": theirs,
            "ratio": theirs / ours,
        }
        print_row(TITLES[work], f"{ours:,.1f} us", f"{theirs:,.0f} us", f"{theirs / ours:,.0f}x")
    return results


def start():
    print_row("import and init", "Treefall", "sentry-sdk", "ratio")
    with fresh_daemon() as (_, host):
        ours, theirs = (
            median_of_runs(run_workload, host, "start_workload.py", agent, rounds=9)
            for agent in ("treefall", "sentry")
        )
    for name, unit in (("time", "ms"), ("memory", "MB")):
        cells = (f"{each[name]:.1f} {unit}" for each in (ours, theirs))
        print_row(name, *cells, f"{theirs[name] / ours[name]:.1f}x")
    return {"treefall": ours, "sentry_sdk": theirs}


def no_error_overhead():
    """Measures the overhead when nothing fails. A second run with no agent measures the noise."""
    print_row("a program that raises nothing", "no agent", "with / without", "noise")
    runs = {"none": [], "treefall": [], "none again": []}
    with fresh_daemon() as (_, host):
        for _ in range(7):
            for agent, figures in runs.items():
                figures.append(run_workload(host, "no_error_workload.py", agent))
    results = {}
    for name in runs["none"][0]:
        baseline, ours, baseline_again = (min(run[name] for run in each) for each in runs.values())
        results[name] = {
            "ms": baseline * 1e3,
            "ratio": ours / baseline,
            "noise": baseline_again / baseline,
        }
        print_row(
            name,
            f"{baseline * 1e3:.1f} ms",
            f"{ours / baseline:.3f}",
            f"{baseline_again / baseline:.3f}",
        )
    return results
