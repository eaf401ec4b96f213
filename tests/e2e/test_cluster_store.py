"""Runs the store's contract and its random histories, which are GoogleTests, on real engines."""

import concurrent.futures
import os
import subprocess

import pytest
from cluster import ChdbNode, Cluster
from harness import BUILD, TIMEOUT

# Much of a test's time is a wait for the next second, so several run at once.
PARTS = 3
# With replicas, ClickHouse 18.16 takes seconds for each removal, and merges only when it will,
# which a cap of one megabyte cannot wait for.
TOO_SLOW_WITH_REPLICAS = "-*History*:*RandomFilters*:*Flood*:*Cap*:*CostAnIssue*:*Fits*:*Collected*"
SIZE_CAP = "*Flood*:*TheCap*"
ENGINES = {
    "two shards": (lambda folder: Cluster(folder, shards=2), "*"),
    "two replicas": (lambda folder: Cluster(folder, shards=1, replicas=2), TOO_SLOW_WITH_REPLICAS),
    # It takes one statement at a time, so it gets one history of the two.
    "current": (lambda folder: ChdbNode(folder / "node"), f"-*History*/1:{SIZE_CAP}"),
    "current, size cap": (lambda folder: ChdbNode(folder / "node"), SIZE_CAP),
}


def run_part(url, tests, part):
    share = {"GTEST_TOTAL_SHARDS": str(PARTS), "GTEST_SHARD_INDEX": str(part)}
    return subprocess.run(
        [BUILD / "tests/bin/clickhouse_test", "--gtest_brief=1", f"--gtest_filter={tests}"],
        env=os.environ | share | {"TEST_CLICKHOUSE": url},
        capture_output=True,
        text=True,
        errors="replace",
        timeout=15 * TIMEOUT,
    )


@pytest.mark.parametrize(
    "engine",
    [
        "two shards",
        "current",
        pytest.param("two replicas", marks=pytest.mark.slow),
        pytest.param("current, size cap", marks=pytest.mark.slow),
    ],
)
def test_the_store_keeps_its_contract(tmp_path, engine):
    start, tests = ENGINES[engine]
    with start(tmp_path) as cluster, concurrent.futures.ThreadPoolExecutor(PARTS) as pool:
        for done in pool.map(lambda part: run_part(cluster.url(), tests, part), range(PARTS)):
            said = done.stdout[-8000:] + done.stderr
            assert done.returncode == 0 and "PASSED" in done.stdout, said
