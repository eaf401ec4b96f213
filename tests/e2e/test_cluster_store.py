"""Runs the store's contract and its random histories, which are GoogleTests, on real engines."""

import os
import subprocess

import pytest
from cluster import Cluster, CurrentNode
from harness import BUILD, PATIENCE

ENGINES = {
    "two shards": lambda folder: Cluster(folder, shards=2),
    "two replicas": lambda folder: Cluster(folder, shards=1, replicas=2),
    "current": lambda folder: CurrentNode(folder / "node"),
}
PARTS = 3


@pytest.mark.parametrize("part", range(PARTS))
@pytest.mark.parametrize("engine", ENGINES)
def test_the_store_keeps_its_contract(tmp_path, engine, part):
    with ENGINES[engine](tmp_path) as cluster:
        share = {"GTEST_TOTAL_SHARDS": str(PARTS), "GTEST_SHARD_INDEX": str(part)}
        done = subprocess.run(
            [BUILD / "tests/bin/clickhouse_test", "--gtest_brief=1"],
            env=os.environ | share | {"TEST_CLICKHOUSE": cluster.url()},
            capture_output=True,
            text=True,
            errors="replace",
            timeout=10 * PATIENCE,
        )
    assert done.returncode == 0 and "PASSED" in done.stdout, done.stdout[-8000:] + done.stderr
