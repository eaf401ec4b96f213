"""`treefall migrate`, from real SQLite stores into a real cluster."""

import hashlib
import json
import subprocess

import pytest
from cluster import Cluster
from formats.make import HERE, alert_flags, snapshot
from harness import TIMEOUT, eventually
from protocol_client import Client, report
from test_alerts import hook  # noqa: F401
from test_cli_tail import next_line
from test_delivery import capture
from test_formats import (
    FAIL_IN_PAY,
    as_far_as,
    check_records,
    connect,
    fixtures,
    restore,
    restore_cluster,
)
from test_quotas import event
from test_sentry import post
from web import api, fetch, issue_of, metric, send


@pytest.fixture
def url(cluster, database):
    return cluster.url(database)


def migrate(host, daemon, url, **options):
    return host.cli("migrate", "--from", daemon.data, "--to", url, **options)


@pytest.mark.slow
@fixtures("database")
def test_each_released_database_looks_the_same_in_the_cluster(host, daemon, url, fixture):
    expected = restore(daemon, fixture)
    for _ in range(2):
        assert "blog: 7 reports in SQLite, 7 in the cluster\n" in migrate(host, daemon, url).stdout
    daemon.start("--store", url, "--max-age", "none")
    assert as_far_as(snapshot(host), expected) == expected
    assert host.rows("upload", "--json", "--release", "1.1", host.write("a.js", "a()"))
    assert as_far_as(snapshot(host), expected) == expected


@fixtures("records-database")
def test_tokens_and_a_pending_alert_move_too(host, daemon, url, hook, fixture):  # noqa: F811
    expected = restore(daemon, fixture)
    migrate(host, daemon, url)
    check_records(host, daemon, hook, expected, "--store", url)


@fixtures("records-database")
def test_the_clusters_own_alert_state_is_kept(host, daemon, url, hook, fixture):  # noqa: F811
    flags = ("--store", url, *alert_flags(host, hook.url))
    expected = restore(daemon, fixture)
    send(daemon.start(*flags), "ship")
    eventually(lambda: metric(daemon, 'alerts_total{outcome="sent"}'))
    daemon.stop()
    migrate(host, daemon, url)
    host.env["TREEFALL_TOKEN"] = expected["admin"]
    daemon.start(*flags)
    host.run("/usr/bin/python3", FAIL_IN_PAY)
    assert hook.events(2) == [("new", "ship"), ("new", "pay")]


@fixtures("records-cluster")
def test_a_revocation_reaches_a_token_that_an_older_version_copied(host, daemon, fixture, tmp_path):
    with Cluster(tmp_path / "cluster") as cluster:
        secret = restore_cluster(cluster, fixture)["default"]
        digest = hashlib.sha256(secret.encode()).digest()
        revoked_token = b"\x12\x20" + digest + b"\x20\x01"
        daemon.stop()
        with connect(daemon) as database:
            database.execute(
                "INSERT INTO records (kind, project, key, value, version) VALUES (?, 0, ?, ?, 2)",
                ("treefall.stored.Token", digest, revoked_token),
            )
        migrate(host, daemon, cluster.url())
        daemon.start("--store", cluster.url())
        assert "has been revoked" in host.cli("issues", "--token", secret, status=1).stderr
        daemon.stop()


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
    # The same failure is the same issue, and is not announced again.
    capture(host, any_python, end="assert treefall.flush(60)")
    assert sorted(issue["reports"] for issue in host.rows("issues", "--json")) == [2, 120]


def test_repeats_and_reports_that_were_only_counted_move_too(host, daemon, url):
    daemon.restart("--quota", "1/h")
    with Client(daemon.address) as client:
        client.ingest(report(time_unix_nanos=10**18, repeats=99, last_repeat_unix_nanos=2**62))
    for _ in range(3):
        post(daemon, event("OSError"))
    before = snapshot(host)
    daemon.stop()
    assert "default: 103 reports in SQLite, 103 in" in migrate(host, daemon, url).stdout
    daemon.start("--store", url)
    assert snapshot(host) == before


def test_an_alert_goes_on_and_repeats_nothing(host, daemon, url, hook):  # noqa: F811
    config = ("--config", host.folder / "config.toml")
    config[1].write_text(f'[[alerts]]\nwebhook = "{hook.url}"')
    send(daemon.restart(*config), "total")
    eventually(lambda: metric(daemon, 'alerts_total{outcome="sent"}'))
    daemon.stop()
    migrate(host, daemon, url)
    send(daemon.start("--store", url, *config), "pay")
    assert hook.events(2) == [("new", "total"), ("new", "pay")]


def test_a_later_run_adds_reports_but_not_once_some_were_removed(host, daemon, url):
    for count in (10, 20):
        send(daemon.restart(), "total", 10)
        daemon.stop()
        assert f"{count} reports in SQLite, {count} in" in migrate(host, daemon, url).stdout
    daemon.start("--max-age", "1s")
    eventually(lambda: len(host.stored_ids()) == 2)
    daemon.stop()
    assert "name another database" in migrate(host, daemon, url, status=1).stderr


def test_what_was_stored_before_there_was_retention_is_still_spared(
    host, daemon, url, cluster, database
):
    expected = restore(daemon, HERE / "database-1")
    with connect(daemon) as old:
        old.execute("UPDATE reports SET received = 1")
    migrate(host, daemon, url)
    daemon.start("--store", url)
    # Counting is part of a sweep, and a second batch shows that the first sweep is over.
    batches = f"SELECT DISTINCT batch FROM {database}.counts"
    for count in (1, 2):
        eventually(lambda count=count: len(cluster.nodes[0].query(batches)) >= count)
        send(daemon, "total")
    assert len(host.stored_ids("--all-projects")) == len(expected["reports"]) + 2
    daemon.restart("--store", url, "--max-age", "90d")
    eventually(lambda: len(host.stored_ids("--all-projects")) < len(expected["reports"]))


@pytest.mark.slow
def test_it_goes_on_after_a_kill(host, daemon, url, cluster, database):
    for _ in range(10):
        send(daemon, "total", 10_000)
    daemon.stop()
    command = ["treefall", "migrate", "--from", daemon.data, "--to", url]
    with subprocess.Popen(command, env=host.env, stderr=subprocess.PIPE, bufsize=0) as first:
        assert next_line(first.stderr).startswith("copied 0 of 100000 reports")
        count = f"SELECT count() FROM {database}.reports WHERE notEmpty(body)"
        eventually(lambda: int(cluster.nodes[0].query(count)[0][0]) > 20_000)
        first.kill()
        first.wait(TIMEOUT)
    done = migrate(host, daemon, url)
    assert "going on from an earlier run" in done.stderr and "copied 0 of" not in done.stderr
    assert "default: 100000 reports in SQLite, 100000 in the cluster\n" in done.stdout
    assert issue_of(daemon.start("--store", url), "total")["reports"] == 100_000


def test_the_check_finds_reports_that_the_cluster_lacks(host, daemon, url, cluster, database):
    send(daemon, "total", 100)
    daemon.stop()
    migrate(host, daemon, url)
    cluster.nodes[1].query(f"TRUNCATE TABLE {database}.reports_local")
    assert "the cluster lacks reports" in migrate(host, daemon, url, status=1).stderr
    migrate(host, daemon, url)
    assert api(daemon.start("--store", url), "issues")["issues"][0]["reports"] == 100


def test_no_report_is_copied_again_once_the_cluster_has_removed_some(
    host, daemon, url, cluster, database
):
    send(daemon, "total", 100)
    daemon.stop()
    migrate(host, daemon, url)
    cluster.nodes[1].query(f"TRUNCATE TABLE {database}.reports_local")
    assert "copies them all anew" in migrate(host, daemon, url, status=1).stderr
    daemon.start("--store", url, "--max-age", "1s")
    eventually(lambda: len(host.stored_ids()) == 2)
    daemon.stop()
    assert "would be counted twice" in migrate(host, daemon, url, status=1).stderr


def test_it_says_when_a_project_of_the_cluster_gets_another_number(host, daemon, url):
    send(daemon, "total", project="shop")
    send(daemon.restart("--store", url), "total", project="shop")
    daemon.stop()
    assert "shop now has its number from SQLite" in migrate(host, daemon, url).stderr
    assert "number" not in migrate(host, daemon, url).stderr


def test_a_wrong_call_says_what_is_missing(host, url):
    assert "needs a cluster" in host.cli("migrate", "--from", ".", status=2).stderr
    assert "no database at" in host.cli("migrate", "--from", "none", "--to", url, status=1).stderr
    text = host.write("notes.txt", "x" * 200)
    assert "not a database" in host.cli("migrate", "--from", text, "--to", url, status=1).stderr
