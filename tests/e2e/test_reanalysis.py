"""Reports whose analysis fails: they are stored as they came, and analysed again later."""

import contextlib
import json
import sqlite3

import pytest
from harness import eventually
from native import OPTIMISED, compiled
from test_sentry import envelope, post
from test_symbols import INLINED, crash, innermost, stripped
from web import metric


@contextlib.contextmanager
def stopped(daemon):
    """Yields the daemon's database, and restarts the daemon afterwards."""
    daemon.stop()
    with contextlib.closing(sqlite3.connect(daemon.data / "treefall.db")) as database, database:
        yield database
    daemon.start()


def test_symbols_need_no_temporary_folder(host, daemon):
    daemon.restart(env={"TMPDIR": "/proc"})
    program = stripped(host, compiled(*OPTIMISED))
    host.cli("upload", "kept")
    assert innermost(crash(host, program)) == INLINED
    assert metric(daemon, "analyses_postponed_total") == 0


def send_script_error(daemon, name):
    frame = {"filename": f"https://shop.test/{name}.js", "lineno": 1, "colno": 1, "function": "a"}
    exception = {"type": "TypeError", "value": name, "stacktrace": {"frames": [frame]}}
    event = {"platform": "javascript", "release": "1", "exception": [exception]}
    post(daemon, envelope(("event", json.dumps(event))))


def upload_script(host, name):
    host.write(f"{name}/{name}.js", f"{name}()\n//# sourceMappingURL={name}.js.map\n")
    source_map = {"version": 3, "sources": [f"{name}.ts"], "sourcesContent": [f"\n{name}()\n"]}
    host.write(f"{name}/{name}.js.map", json.dumps(source_map | {"names": [], "mappings": "AACA"}))
    host.cli("upload", "--release", "1", name)


def issue_files(host):
    return sorted(
        str(issue["file"]).rpartition("/")[2] for issue in host.rows("issues", "--json", "is:all")
    )


@pytest.mark.parametrize(
    "damage", ["UPDATE sources SET packed = x'07'", "UPDATE sources SET project = 9"]
)
def test_a_damaged_upload_blocks_nothing_and_its_reports_are_analysed_later(host, daemon, damage):
    program = stripped(host, compiled(*OPTIMISED))
    host.cli("upload", "kept")
    upload_script(host, "cart")
    with stopped(daemon) as database:
        intact = database.execute("SELECT rowid, project, hash, packed FROM sources").fetchall()
        database.execute(damage)

    assert innermost(crash(host, program)) == [(None, None)] * 2
    for name in ("cart", "pay"):
        send_script_error(daemon, name)
    assert metric(daemon, "analyses_postponed_total") == 2
    eventually(lambda: "cannot yet analyse some reports" in daemon.log.read_text())
    upload_script(host, "pay")
    assert {"cart.js", "pay.ts"} < set(issue_files(host))

    with stopped(daemon) as database:
        database.executemany(
            "REPLACE INTO sources (rowid, project, hash, packed) VALUES (?, ?, ?, ?)", intact
        )
    eventually(lambda: "cart.ts" in issue_files(host))
    assert innermost(host.reports()[0]) == INLINED
    send_script_error(daemon, "cart")
    host.cli("run", "--", program, "inlined", status=-11, env={"TREEFALL_RELEASE": "2"})
    host.wait_for(5)
    assert sorted(issue["reports"] for issue in host.rows("issues", "--json", "is:all")) == [
        1,
        2,
        2,
    ]
    with stopped(daemon) as database:
        assert database.execute("SELECT count(*) FROM news").fetchone() == (3,)
