"""Retention, backups and deletion in the built daemon. tests/storage tests the detailed rules."""

import contextlib
import os
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor

from harness import Daemon, eventually
from protocol_client import CODE, DUPLICATE, STORED, Client, outcomes, report
from test_delivery import capture
from web import api, metric, send

MIB = 1 << 20


def large_report():
    return report(
        b"order " + os.urandom(8).hex().encode(),
        details=[{"name": b"noise", "value": os.urandom(2000)}],
    )


def flood(client, count, **fields):
    sent = []
    for _ in range(count // 200):
        reports = [large_report() for _ in range(200)]
        assert (
            outcomes(client.ingest(*reports, code=CODE | {"function": b"flood"}, **fields))
            == [STORED] * 200
        )
        sent += reports
    return sent


def counts(host, *flags):
    return {issue["function"]: issue["reports"] for issue in host.rows("issues", "--json", *flags)}


def test_a_flooding_issue_is_downsampled_during_the_flood_and_others_are_not(host, daemon):
    daemon.restart("--max-disk-bytes", "4MiB")
    send(daemon, "rare", 50)
    with Client(daemon.address) as client:
        sent = flood(client, 10_000)
        eventually(lambda: daemon.disk_bytes() <= 4 * MIB)
        assert outcomes(client.ingest(sent[1], code=CODE | {"function": b"flood"})) == [DUPLICATE]
    assert counts(host) == {"flood": 10_000, "rare": 50}
    assert len(host.stored_ids("function:rare")) == 50
    kept = host.stored_ids("function:flood")
    assert 100 < len(kept) < 2000 and (kept[0], kept[-1]) == (
        sent[0]["id"].hex(),
        sent[-1]["id"].hex(),
    )
    for field, query in [("hour", ""), ("host", "since:1h"), ("type", "host:web-1")]:
        assert (
            sum(row["reports"] for row in host.rows("stats", "--json", "--by", field, query))
            == 10_050
        )
    assert sum(api(daemon, "overview", query="since:1h")["activity"]["reports"]) == 10_050
    assert (
        host.rows("tree", "--json", host.rows("issues", "--json", "flood")[0]["id"])[0]["count"]
        == 10_000
    )
    word = sent[-2]["exceptions"][0]["message"].split()[1].decode()
    assert host.stored_ids(word) == [sent[-2]["id"].hex()]
    eventually(
        lambda: (
            metric(daemon, 'reports_removed_total{reason="size"}')
            == 10_000 - len(host.stored_ids("function:flood"))
        )
    )


def test_max_age_removes_reports_sources_and_uploads_and_shrinks_the_file(host, daemon, any_python):
    for release in "123":
        noise = "".join(
            f"# {os.urandom(40).hex()}\n" for _ in range(25_000 if release == "2" else 1)
        )
        program = f"import treefall\ntreefall.init(release='{release}')\n1 / 0\n"
        host.run(any_python, program + noise, status=1)
        host.wait_for(int(release))
    host.write("dist/app.js", f"// {os.urandom(MIB).hex()}")
    host.cli("upload", "--release", "never-ran", "dist")
    first, _, newest = host.reports()
    daemon.stop()
    assert daemon.disk_bytes() > 2 * MIB
    daemon.start("--max-age", "1s")
    eventually(lambda: daemon.disk_bytes() < MIB / 2)
    assert host.reports() == [first, newest]
    assert {
        row["value"]: row["reports"] for row in host.rows("stats", "--json", "--by", "release")
    } == dict.fromkeys("123", 1)


def test_a_wrong_sender_clock_does_not_change_when_a_report_expires(host, daemon):
    year = 365 * 86_400
    send(daemon, "ahead", 3, ago=-5 * year)
    send(daemon, "behind", 3, ago=30 * year)
    send(daemon, "right")
    assert list(counts(host)) == ["right", "ahead", "behind"]
    ahead = host.rows("show", "--json", host.stored_ids("function:ahead")[0])[0]
    assert (
        ahead["time"][:4]
        == time.strftime("%Y", time.gmtime())
        < ahead["details"]["sender.time"][:4]
    )
    daemon.restart("--max-age", "1d")
    assert len(host.stored_ids()) == 7
    daemon.restart("--max-age", "1s")
    eventually(lambda: len(host.stored_ids()) == 5)


def test_a_backup_taken_under_load_restores(host, daemon, any_python, tmp_path):
    capture(host, any_python, 3, end="assert treefall.flush(60)")
    host.cli("resolve", host.stored_ids()[0])
    before = host.reports()
    host.env["TREEFALL_TOKEN"] = token = host.cli(
        "token", "create", "--role", "admin"
    ).stdout.strip()
    (tmp_path / "restored/data").mkdir(parents=True)
    copy, stop = tmp_path / "restored/data/treefall.db", []
    with Client(daemon.address, token) as client, ThreadPoolExecutor() as pool:
        acknowledged = flood(client, 1000, project="storm")

        def keep_sending():
            while not stop:
                flood(client, 200, project="storm")

        running = pool.submit(keep_sending)
        try:
            host.cli("backup", copy)
        finally:
            stop.append(True)
        running.result()
    assert copy.stat().st_mode & 0o077 == 0 and not list(daemon.data.glob("*copy*"))
    assert "in use" in host.cli("backup", daemon.data / "treefall.db", status=1).stderr
    assert host.cli("backup", "-").stdout.startswith("SQLite format 3")
    daemon.stop()
    size = copy.stat().st_size
    host.cli("backup", copy, status=1)
    assert [path.stat().st_size for path in copy.parent.iterdir()] == [size]
    with contextlib.closing(sqlite3.connect(copy)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert database.execute("PRAGMA auto_vacuum").fetchall() == [(2,)]

    restored = Daemon(tmp_path / "restored", daemon.address).start()
    try:
        assert host.reports() == before and counts(host) == {}
        ids = host.stored_ids("--project", "storm")
        assert {each["id"].hex() for each in acknowledged} <= set(ids)
        assert len(ids) % 200 == 0 and counts(host, "--project", "storm") == {"flood": len(ids)}
        host.cli("issues", "--token", "", status=1)
    finally:
        restored.stop()


def test_deleting_a_project_removes_all_its_data(host, daemon, any_python):
    send(daemon, "kept", project="blog")
    for project in ("default", "shop"):
        capture(
            host,
            any_python,
            settings=f"project={project!r}",
            end="assert treefall.flush(60)  # tell-tale",
        )
        with Client(daemon.address) as client:
            flood(client, 1000, project=project)
    host.write("dist/app.js", "// tell-tale")
    host.cli("upload", "--project", "shop", "--release", "1", "dist")
    host.env["TREEFALL_TOKEN"] = host.cli("token", "create", "--role", "admin").stdout.strip()
    token = host.cli("token", "create", "--role", "read", "--project", "shop").stdout.strip()
    numbers = {row["name"]: row["number"] for row in host.rows("project", "list", "--json")}

    host.cli("project", "delete", "shop", status=2)
    for project in ("default", "shop"):
        host.cli("project", "delete", project, "--yes")
    assert "no project shop" in host.cli("project", "delete", "shop", "--yes", status=1).stderr
    assert counts(host, "--all-projects") == {"kept": 1}
    host.cli("issues", "--token", token, status=1)
    eventually(lambda: daemon.disk_bytes() < MIB / 2)
    stored = (daemon.data / "treefall.db").read_bytes()
    assert not any(word in stored for word in (b"tell-tale", b"flood", b"failure 0"))

    capture(host, any_python, settings="project='shop'", end="assert treefall.flush(60)")
    after = {row["name"]: row["number"] for row in host.rows("project", "list", "--json")}
    assert after["default"] == 1 and after["shop"] > max(numbers.values())
    assert "raise ValueError" in host.traceback(host.stored_ids("--project", "shop")[0])
