"""What the agent costs its program, beside sentry-sdk: in a capture, at start, and at rest."""

from bench_support import found, fresh, middle, show, workload

# Each kind of work, with how many failures Treefall and sentry-sdk get.
WORK = {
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
    with fresh() as (_, host):
        figures = workload(host, "workload.py", agent, work, count)
        assert agent != "treefall" or found(host) == count + 1
    return figures


def capture():
    show("capture", "Treefall", "sentry-sdk", "ratio")
    results = {}
    for work, (our_count, their_count) in WORK.items():
        ours = middle(measure, "treefall", work, our_count)["median"] * 1e6
        theirs = middle(measure, "sentry", work, their_count)["median"] * 1e6
        results[work] = {
            "capture_us": ours,
            "sentry_sdk_capture_us": theirs,
            "ratio": theirs / ours,
        }
        show(TITLES[work], f"{ours:,.1f} us", f"{theirs:,.0f} us", f"{theirs / ours:,.0f}x")
    return results


def start():
    show("import and init", "Treefall", "sentry-sdk", "ratio")
    with fresh() as (_, host):
        ours, theirs = (
            middle(workload, host, "start_workload.py", agent, rounds=9)
            for agent in ("treefall", "sentry")
        )
    for name, unit in (("time", "ms"), ("memory", "MB")):
        cells = (f"{each[name]:.1f} {unit}" for each in (ours, theirs))
        show(name, *cells, f"{theirs[name] / ours[name]:.1f}x")
    return {"treefall": ours, "sentry_sdk": theirs}


def calm():
    """A second run with no agent shows what the machine's noise alone does to the ratio."""
    show("a program that raises nothing", "no agent", "with / without", "noise")
    runs = {"none": [], "treefall": [], "none again": []}
    with fresh() as (_, host):
        for _ in range(7):
            for agent, figures in runs.items():
                figures.append(workload(host, "no_error_workload.py", agent))
    results = {}
    for name in runs["none"][0]:
        bare, ours, again = (min(run[name] for run in each) for each in runs.values())
        results[name] = {"ms": bare * 1e3, "ratio": ours / bare, "noise": again / bare}
        show(name, f"{bare * 1e3:.1f} ms", f"{ours / bare:.3f}", f"{again / bare:.3f}")
    return results
