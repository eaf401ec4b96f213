"""`treefalld --check` and `--salvage`, on files that are really damaged."""

import contextlib
import random
import shutil
import sqlite3
import subprocess

import pytest
from formats.make import snapshot
from harness import BUILD, TIMEOUT, Daemon, Host
from protocol_client import Client
from test_formats import as_far_as, fixtures, restore
from test_retention import flood
from web import issue_of, send

PAGE = 4096
FUNCTIONS = ["resolved", "ignored", "root", "merged"]


def treefalld(data, *flags, status=0):
    command = [BUILD / "bin/treefalld", "--data", data, *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def pages_of(file, table, kind="leaf"):
    """The offsets of a table's or an index's pages."""
    with contextlib.closing(sqlite3.connect(f"file:{file}?immutable=1", uri=True)) as database:
        sql = "SELECT pageno FROM dbstat WHERE name = ? AND pagetype = ?"
        offsets = [(page - 1) * PAGE for (page,) in database.execute(sql, (table, kind))]
    assert offsets
    return offsets


def overwrite(file, offsets, size=PAGE):
    with file.open("r+b") as opened:
        for offset in offsets:
            opened.seek(offset)
            opened.write(random.Random(offset).randbytes(size))


def salvage(daemon):
    """Salvages the stopped daemon's folder, and starts the daemon on the copy."""
    before, copy = contents(daemon.data), daemon.data.with_name("salvaged")
    output = treefalld(daemon.data, "--salvage", copy)
    assert contents(daemon.data) == before
    assert "has no damage" in treefalld(copy, "--check")
    daemon.data = copy
    daemon.start("--max-age", "none")
    return output


def issues(host):
    rows = host.rows("issues", "--json", "--all-projects", "is:all")
    return {row["id"]: (row["project"], row["status"], row["reports"]) for row in rows}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A stopped daemon's database, with its issues and the ids of its reports."""
    folder = tmp_path_factory.mktemp("sound")
    daemon = Daemon(folder).start()
    host = Host(folder, daemon.address)
    send(daemon, FUNCTIONS, 5, message="needle")
    ids = {function: issue_of(daemon, function)["id"] for function in FUNCTIONS}
    host.cli("resolve", ids["resolved"])
    host.cli("ignore", ids["ignored"])
    host.cli("merge", ids["root"], ids["merged"])
    with Client(daemon.address) as client:
        flood(client, 200, project="shop")
    seen = issues(host), host.stored_ids("--all-projects")
    assert "has no damage" in treefalld(daemon.data, "--check")
    assert "is in use" in treefalld(daemon.data, "--salvage", folder / "copy", status=1)
    assert daemon.stop() == 0
    return daemon.data / "treefall.db", *seen


def in_table(table, kind="leaf", part=slice(None)):
    return lambda file: overwrite(file, pages_of(file, table, kind)[part])


def by_statement(sql):
    def damage(file):
        with contextlib.closing(sqlite3.connect(file, isolation_level=None)) as database:
            database.execute(sql)

    return damage


def in_a_backup(damage):
    """A backup has its tables on other pages."""
    return lambda file: (by_statement("VACUUM")(file), damage(file))


def cut_the_end(file):
    file.write_bytes(file.read_bytes()[: -20 * PAGE - 100])


# Each kind of damage, with the most reports that it may cost.
DAMAGE = {
    "header": (lambda file: overwrite(file, [0], 100), 0),
    "schema": (in_table("sqlite_schema", "internal"), 0),
    "part of the schema": (in_table("sqlite_schema", part=slice(1)), 0),
    "part of a backup's schema": (in_a_backup(in_table("sqlite_schema", part=slice(1, 2))), 0),
    "an issue's key": (by_statement("UPDATE issues SET key = x'ff'"), 0),
    "a report's body": (by_statement("UPDATE reports SET body = x'01ff' WHERE arrival = 99"), 1),
    "root of the reports": (in_table("reports", "internal"), 0),
    "three pages of reports": (in_table("reports", part=slice(50, 53)), 3),
    "cut short": (cut_the_end, 21),
    "index": (in_table("reports_by_id"), 0),
    **{
        table: (in_table(table), 0)
        for table in ("projects", "patterns", "outlines", "memberships", "frames", "nodes")
        + ("codes", "origins", "hours", "words_data")
    },
}


QUICK = {"header", "root of the reports", "cut short", "patterns", "frames", "origins"}


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[] if kind in QUICK else [pytest.mark.slow]) for kind in DAMAGE],
)
def test_damage_is_found_and_all_else_is_salvaged(sound, tmp_path, kind):
    original, all_issues, all_ids = sound
    damage, most_lost = DAMAGE[kind]
    daemon = Daemon(tmp_path)
    daemon.data.mkdir()
    damage(shutil.copy(original, daemon.data / original.name))
    before = contents(daemon.data)
    assert "--salvage DIR" in treefalld(daemon.data, "--check", status=1)
    assert contents(daemon.data) == before

    output = salvage(daemon)
    try:
        host = Host(tmp_path, daemon.address)
        kept = [report["id"] for report in host.rows("export", "--all-projects")]
        lost = len(all_ids) - len(kept)
        assert set(kept) <= set(all_ids) and lost <= most_lost
        assert f"copied {len(kept)} reports and 4 issues" in output
        assert (f"lost {lost} reports" in output) == (most_lost > 0)
        assert issues(host) == all_issues
        assert len(host.stored_ids("needle")) == 20
        assert sum(row["reports"] for row in host.rows("stats", "--json", "--by", "hour")) == 20
        # A later report has all its frames, and reopens its resolved issue.
        send(daemon, "resolved", message="later")
        assert "in resolved" in host.traceback(*host.stored_ids("later"))
        (regressed,) = (row for row in issues(host).items() if row not in all_issues.items())
        assert all_issues[regressed[0]][1] == "resolved" != regressed[1][1]
    finally:
        assert daemon.stop() == 0


def test_a_salvage_reads_the_log_of_a_killed_daemon_and_keeps_the_ids_of_lost_issues(host, daemon):
    send(daemon, FUNCTIONS)
    daemon.restart()
    send(daemon, "resolved", message="only in the log")
    ids = host.stored_ids()
    daemon.process.kill()
    daemon.stop()
    assert b"only in the log" not in (daemon.data / "treefall.db").read_bytes()
    salvage(daemon)
    assert host.stored_ids() == ids

    before = issues(host)
    daemon.stop()
    daemon.data = daemon.data.rename(daemon.data.with_name("second"))
    in_table("issues")(daemon.data / "treefall.db")
    assert "damaged tables: issues" in salvage(daemon)
    assert (issues(host), host.stored_ids()) == (before, ids)


@fixtures("database")
def test_a_database_of_any_version_is_checked_and_salvaged_whole(host, daemon, fixture):
    expected = restore(daemon, fixture)
    assert "has no damage" in treefalld(daemon.data, "--check")
    overwrite(daemon.data / "treefall.db", [0], 100)
    assert "lost" not in salvage(daemon)
    assert as_far_as(snapshot(host), expected) == expected


def test_what_is_no_database_is_named_and_nothing_is_overwritten(daemon, tmp_path):
    assert "a new, empty store" in daemon.log.read_text()
    daemon.restart().stop()
    assert daemon.log.read_text().count("new, empty store") == 1
    assert "exists" in treefalld(daemon.data, "--salvage", daemon.data, status=1)
    assert "no database" in treefalld(tmp_path / "typo", "--check", status=1)
    assert not (tmp_path / "typo").exists()
    for text in (b"", b"not a database" * 1000):
        (daemon.data / "treefall.db").write_bytes(text)
        assert "is damaged" in treefalld(daemon.data, "--check", status=1)
        assert "nothing of" in treefalld(daemon.data, "--salvage", tmp_path / "new", status=1)
        assert not list(tmp_path.glob("new/treefall.db*"))
    assert "--check" in treefalld(daemon.data, status=1)
