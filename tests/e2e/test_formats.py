"""What each released format holds opens whole, and a newer one is left untouched."""

import contextlib
import gzip
import json
import re
import shutil
import sqlite3
import struct

import pytest
from cluster import Cluster
from formats.make import DESTINATION, HERE, alert_flags, deliver, deliver_counts, snapshot
from harness import ROOT, eventually
from test_alerts import hook  # noqa: F401
from test_daemon import refusal
from test_delivery import capture, kill_courier

FAIL_IN_PAY = """
    import treefall

    def pay():
        try:
            raise KeyError
        except KeyError:
            treefall.capture()

    treefall.init()
    pay()
    assert treefall.flush(60)
"""


def fixtures(kind):
    return pytest.mark.parametrize(
        "fixture", sorted(HERE.glob(f"{kind}-*")), ids=lambda path: path.name
    )


def unpacked(path):
    return gzip.decompress(path.read_bytes())


def as_far_as(actual, expected):
    """`actual` without the fields that have been added since `expected` was written."""
    if isinstance(actual, dict) and isinstance(expected, dict):
        return {
            name: as_far_as(actual[name], expected[name]) for name in expected if name in actual
        }
    if isinstance(actual, list) and isinstance(expected, list) and len(actual) == len(expected):
        return [as_far_as(*pair) for pair in zip(actual, expected)]
    return actual


def connect(daemon):
    return contextlib.closing(sqlite3.connect(daemon.data / "treefall.db", isolation_level=None))


def restore(daemon, fixture):
    daemon.stop()
    (daemon.data / "treefall.db").write_bytes(unpacked(fixture / "treefall.db.gz"))
    return json.loads(unpacked(fixture / "seen.json.gz"))


def restore_cluster(cluster, fixture):
    for node, statements in zip(cluster.nodes, json.loads(unpacked(fixture / "nodes.json.gz"))):
        for statement in statements:
            node.text(statement)
    return json.loads(unpacked(fixture / "seen.json.gz"))


def check_records(host, daemon, webhook, expected, *flags):
    """The fixture's tokens work or stay revoked, and its pending alert is sent once."""
    flags = (*flags, *alert_flags(host, webhook.url))
    host.env["TREEFALL_TOKEN"] = expected["admin"]
    daemon.restart(*flags)
    assert webhook.events(1) == [("new", "total")]
    assert as_far_as(host.rows("token", "list", "--json"), expected["tokens"]) == expected["tokens"]
    host.cli("issues", "--token", expected["default"])
    host.cli("token", "revoke", expected["default"])
    daemon.restart(*flags)
    for name in ("default", "revoked", "deleted"):
        assert "has been revoked" in host.cli("issues", "--token", expected[name], status=1).stderr
    assert "deleted" not in [row["name"] for row in host.rows("project", "list", "--json")]
    host.run("/usr/bin/python3", FAIL_IN_PAY)
    assert webhook.events(2) == [("new", "total"), ("new", "pay")]


def test_each_version_has_a_fixture(daemon):
    with connect(daemon) as database:
        (newest,) = database.execute("PRAGMA user_version").fetchone()
    spool = int(
        re.search(r"kFormatVersion = (\d+)", (ROOT / "agent/spool/format.h").read_text())[1]
    )
    expected = [f"database-{n + 1}" for n in range(newest)] + [
        f"spool-{n + 1}" for n in range(spool)
    ]
    assert sorted(path.name for path in HERE.glob("[ds]*-*")) == sorted(expected)


@fixtures("database")
def test_a_database_opens_whole_and_goes_on_working(host, daemon, any_python, fixture):
    expected = restore(daemon, fixture)
    daemon.start("--max-age", "none")
    assert len(expected["reports"]) == 22 and as_far_as(snapshot(host), expected) == expected
    capture(host, any_python, end="assert treefall.flush(60)")

    daemon.restart("--max-age", "1s")
    eventually(
        lambda: host.stored_ids("sku2") == [] and len(host.stored_ids("--all-projects")) < 23
    )
    kept = {report["id"]: report for report in host.rows("export", "--all-projects")}
    same = [report for report in expected["reports"] if report["id"] in kept]
    assert len(same) > 8 and as_far_as([kept[report["id"]] for report in same], same) == same
    for project in ("default", "blog"):
        host.cli("project", "delete", project, "--yes")
    daemon.stop()
    with connect(daemon) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        database.execute("CREATE VIRTUAL TABLE temp.terms USING fts5vocab(main, words, row)")
        assert database.execute("SELECT term FROM temp.terms").fetchall() == []


@fixtures("cluster")
def test_a_cluster_opens_whole_and_goes_on_working(host, daemon, any_python, fixture, tmp_path):
    with Cluster(tmp_path / "cluster") as cluster:
        expected = restore_cluster(cluster, fixture)
        daemon.restart("--store", cluster.url(), "--max-age", "none")
        assert len(expected["reports"]) == 22 and as_far_as(snapshot(host), expected) == expected
        capture(host, any_python, end="assert treefall.flush(60)")
        assert len(host.stored_ids("--all-projects")) == 23
        marks = cluster.nodes[0].query("SHOW TABLES FROM treefall LIKE 'treefall_schema_%'")
        assert (HERE / f"cluster-{len(marks) - 1}").exists(), "the newest version has no fixture"
        daemon.stop()


@fixtures("records-database")
def test_a_database_keeps_its_tokens_and_alerts(host, daemon, hook, fixture):  # noqa: F811
    check_records(host, daemon, hook, restore(daemon, fixture))


@fixtures("records-cluster")
def test_a_cluster_keeps_its_tokens_and_alerts(host, daemon, hook, fixture, tmp_path):  # noqa: F811
    with Cluster(tmp_path / "cluster") as cluster:
        check_records(
            host, daemon, hook, restore_cluster(cluster, fixture), "--store", cluster.url()
        )
        daemon.stop()


def test_the_default_retention_spares_what_was_stored_before_there_was_any(host, daemon):
    expected = restore(daemon, HERE / "database-1")
    with connect(daemon) as database:
        database.execute("UPDATE reports SET received = 1")
    daemon.start()
    # It waits for the first sweep, if that is under way.
    host.cli("project", "add", "other")
    host.cli("project", "delete", "other", "--yes")
    assert len(host.stored_ids("--all-projects")) == len(expected["reports"])
    daemon.restart("--max-age", "90d")
    eventually(lambda: len(host.stored_ids("--all-projects")) < len(expected["reports"]))


@fixtures("spool")
def test_a_spool_is_found_and_delivered_whole(host, any_python, fixture):
    expected = json.loads(unpacked(fixture / "seen.json.gz"))
    capture(host, any_python, env=DESTINATION | {"TREEFALL_SPOOL": str(host.folder / "named")})
    (named,) = (host.folder / "named").iterdir()
    shutil.rmtree(named)
    assert named.name.endswith(expected["name"])
    reports = deliver(host, any_python, fixture)
    for report in reports + expected["reports"]:
        report.pop("received", None)
        # The store is new, so its issues are those of the current keys.
        report["issues"] = len(report["issues"])
    assert as_far_as(reports, expected["reports"]) == expected["reports"]


def test_the_spool_folder_of_an_older_agent_is_delivered(host, any_python):
    capture(host, any_python, end="assert treefall.flush(60)")
    (own,) = host.spool.iterdir()
    (unfinished := host.spool / "unfinished").mkdir(0o700)
    for path in (HERE / "spool-1").glob("*.seg.gz"):
        (unfinished / path.stem).write_bytes(unpacked(path))
    unfinished.rename(own.with_name(own.name.replace("-v2-", "-")))
    capture(host, any_python, 0)
    host.wait_for(8)


@fixtures("counts-spool")
def test_a_spools_counts_and_shared_sources_are_delivered(host, any_python, fixture):
    expected = json.loads(unpacked(fixture / "seen.json.gz"))
    reports = deliver_counts(host, any_python, fixture)
    assert len(reports) < sum(1 + report["repeats"] for report in reports) == 20 * 7
    for report in reports + expected:
        del report["issues"]
    assert as_far_as(reports, expected) == expected


def test_a_newer_database_is_refused_untouched(daemon, tmp_path):
    daemon.stop()
    with connect(daemon) as database:
        database.execute("PRAGMA user_version = 999")
    before = (daemon.data / "treefall.db").read_bytes()
    assert "upgrade Treefall" in refusal(tmp_path, "--data", daemon.data, status=1)
    assert (daemon.data / "treefall.db").read_bytes() == before


def test_a_newer_spool_is_left_untouched(host, daemon, any_python):
    daemon.stop()
    capture(host, any_python)
    kill_courier(host)
    (segment,) = host.spool.rglob("*.seg")
    newer = b"TFSG" + struct.pack("I", 999) + segment.read_bytes()[8:]
    segment.write_bytes(newer)
    daemon.start()
    capture(host, any_python, end="assert treefall.flush(60)")
    assert len(host.reports()) == 1 and segment.read_bytes() == newer
