"""`treefall migrate`, from real SQLite stores into a real cluster."""

import json
import subprocess

import pytest
from formats.make import snapshot
from harness import PATIENCE, eventually
from test_cli_tail import next_line
from test_cluster import cluster, database  # noqa: F401
from test_delivery import capture
from test_formats import as_far_as, fixtures, restore
from web import api, fetch, issue_of, send


@pytest.fixture
def url(cluster, database):  # noqa: F811
    return cluster.url(database)


def migrate(host, daemon, url, **options):
    return host.cli("migrate", "--from", daemon.data, "--to", url, **options)


@fixtures("database")
def test_each_released_database_looks_the_same_in_the_cluster(host, daemon, url, fixture):
    expected = restore(daemon, fixture)
    for _ in range(2):
        assert "blog: 7 reports in SQLite, 7 in the cluster\n" in migrate(host, daemon, url).stdout
    daemon.start("--store", url, "--max-age", "none")
    assert as_far_as(snapshot(host), expected) == expected
    assert host.rows("upload", "--json", "--release", "1.1", host.write("a.js", "a()"))
    assert as_far_as(snapshot(host), expected) == expected


def test_counts_outlive_their_reports_and_dsns_and_tokens_still_work(host, daemon, url, any_python):
    for number in range(40):
        send(
            daemon,
            "total",
            3,
            ago=number * 1000,
            host=f"web-{number % 3}",
            release=f"1.{number // 9}",
        )
    capture(host, any_python, end="assert treefall.flush(60)")
    daemon.restart("--max-age", "1s")
    eventually(lambda: len(host.stored_ids()) == 3)
    host.env["TREEFALL_TOKEN"] = host.cli("token", "create", "--role", "admin").stdout.strip()
    (made,) = host.rows("token", "create", "--json", "--role", "ingest", "--project", "shop")

    def seen():
        fields = ("host", "hour", "release", "type")
        return snapshot(host), [host.rows("stats", "--json", "--by", field) for field in fields]

    before = seen()
    assert "stop its daemon" in migrate(host, daemon, url, status=1).stderr
    daemon.stop()
    for _ in range(2):
        assert "default: 121 reports in SQLite, 121 in" in migrate(host, daemon, url).stdout
    daemon.start("--store", url)
    assert seen() == before
    path = f"/api/2/store/?sentry_key={made['token']}"
    assert (
        made["dsn"].endswith("/2")
        and fetch(daemon, path, "POST", json.dumps({"message": "m"})).status == 200
    )
    # The same failure is the same issue, and no news.
    capture(host, any_python, end="assert treefall.flush(60)")
    assert sorted(issue["reports"] for issue in host.rows("issues", "--json")) == [2, 120]


def test_it_goes_on_after_a_kill(host, daemon, url, cluster, database):  # noqa: F811
    for _ in range(10):
        send(daemon, "total", 10_000)
    daemon.stop()
    command = ["treefall", "migrate", "--from", daemon.data, "--to", url]
    with subprocess.Popen(command, env=host.env, stderr=subprocess.PIPE, bufsize=0) as first:
        assert next_line(first.stderr).startswith("copied 0 of 100000 reports")
        count = f"SELECT count() FROM {database}.reports WHERE notEmpty(body)"
        eventually(lambda: int(cluster.nodes[0].query(count)[0][0]) > 20_000)
        first.kill()
        first.wait(PATIENCE)
    done = migrate(host, daemon, url)
    assert "going on from an earlier run" in done.stderr and "copied 0 of" not in done.stderr
    assert "default: 100000 reports in SQLite, 100000 in the cluster\n" in done.stdout
    assert issue_of(daemon.start("--store", url), "total")["reports"] == 100_000


def test_the_check_finds_reports_that_the_cluster_lacks(host, daemon, url, cluster, database):  # noqa: F811
    send(daemon, "total", 100)
    daemon.stop()
    migrate(host, daemon, url)
    cluster.nodes[1].query(f"TRUNCATE TABLE {database}.reports_local")
    assert "the cluster lacks reports" in migrate(host, daemon, url, status=1).stderr
    migrate(host, daemon, url)
    assert api(daemon.start("--store", url), "issues")["issues"][0]["reports"] == 100


def test_a_wrong_call_says_what_is_missing(host, url):
    assert "needs a cluster" in host.cli("migrate", "--from", ".", status=2).stderr
    assert "no database at" in host.cli("migrate", "--from", "none", "--to", url, status=1).stderr
    text = host.write("notes.txt", "x" * 200)
    assert "not a database" in host.cli("migrate", "--from", text, "--to", url, status=1).stderr
