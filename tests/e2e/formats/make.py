"""Writes the fixtures of a format, with the binaries that released it.

    TREEFALL_BUILD_DIR=OLD_BUILD make.py KIND VERSION /srv/shop

KIND is database, cluster or spool for reports and issues, records-database or records-cluster for
tokens and a pending alert, or counts-spool for counted repeats and shared sources. The last
argument is a folder to run in, whose name the fixture then has. A released fixture never changes.
"""

import gzip
import http.client
import json
import shutil
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

from cluster import Cluster  # noqa: E402
from harness import Daemon, Host, eventually  # noqa: E402
from ports import free_address  # noqa: E402
from web import send  # noqa: E402

# What a spool's name is made of, but for the user.
DESTINATION = {"TREEFALL_SERVER": "127.0.0.1:1", "TREEFALL_TOKEN": "fixture"}
# No frame is a library's, or the fixture would hold that library's source.
PROGRAM = """
    import sys, treefall

    treefall.init(host="web-1", release=sys.argv[1], environment="production", trail=20)
    PRICES = {"tea": 4.5}

    def total(sku, quantity):
        return PRICES[sku] * quantity

    def fetch(number):
        try:
            raise TimeoutError(f"order {number} timed out")
        except TimeoutError as error:
            return error

    def batch():
        raise ExceptionGroup("batch", [fetch(number) for number in range(3)])

    def chained():
        try:
            int("caf\\xe9 \\udc80")
        except ValueError as error:
            raise RuntimeError("cannot read the basket") from error

    def generated():
        text = "def rule(price):\\n  result = price / 0\\n  return result\\n"
        treefall.register_generated("<rule>", generated=text, source="discount.rule")
        names = {}
        exec(compile(text, "<rule>", "exec"), names)
        names["rule"](3)

    treefall.add_breadcrumb("basket opened")
    failures = [lambda n=n: total(f"sku{n}", n) for n in range(4)]
    for fail in [*failures, batch, chained, generated]:
        try:
            fail()
        except Exception:
            treefall.capture(tags={"route": "/checkout"})
    treefall.flush(float(sys.argv[2]))
"""


def snapshot(host):
    """What a user sees of a store. A later version may add fields."""
    reports = host.rows("export", "--all-projects")
    issues = host.rows("issues", "is:all", "--all-projects", "--json")
    details = [host.rows("issue", issue["id"], "--json")[0] for issue in issues]
    for issue in details + [each for head in details for each in head["merged"]]:
        del issue["activity"]  # It ends now.
    return {
        "reports": reports,
        "issues": details,
        "tracebacks": [host.traceback(report["id"]) for report in reports],
        "trees": [host.rows("tree", "--json", issue["id"]) for issue in issues],
        "found": [host.stored_ids(query) for query in ("sku2", "tag.route:/checkout", "timed out")],
    }


def fail(host, release, seconds, **env):
    host.write("discount.rule", "# No discount.\n\nrule(price):\n    result = price / 0\n")
    host.call("/usr/bin/python3", host.write("shop.py", PROGRAM), release, str(seconds), env=env)


def fill_reports(host, daemon, *flags):
    daemon.restart(*flags)
    for release in ("1.0", "1.1"):
        fail(host, release, 60)
    fail(host, "2.0", 60, TREEFALL_PROJECT="blog")
    frame = {"filename": "https://shop.test/app.js", "lineno": 1, "colno": 1, "function": "a"}
    event = {
        "platform": "javascript",
        "release": "1.1",
        "exception": {
            "values": [
                {"type": "TypeError", "value": "x is undefined", "stacktrace": {"frames": [frame]}}
            ]
        },
    }
    connection = http.client.HTTPConnection(daemon.http)
    connection.request("POST", "/api/1/store/?sentry_key=k", json.dumps(event))
    assert connection.getresponse().status == 200
    host.write("dist/app.js", "a()\n//# sourceMappingURL=app.js.map\n")
    source_map = {
        "version": 3,
        "sources": ["cart.ts"],
        "sourcesContent": ["\npay()\n"],
        "names": [],
        "mappings": "AACA",
    }
    host.write("dist/app.js.map", json.dumps(source_map))
    host.cli("upload", "--release", "1.1", "dist")
    issues = {issue["type"]: issue["id"] for issue in host.rows("issues", "--json")}
    host.cli("resolve", issues["TimeoutError"])
    host.cli("merge", issues["RuntimeError"], issues["ZeroDivisionError"])
    return snapshot(host)


def alert_flags(host, webhook):
    return "--config", host.write("alerts.toml", f'[[alerts]]\nname = "ops"\nwebhook = "{webhook}"')


def fill_records(host, daemon, *flags):
    """Leaves an alert that no receiver has taken, and makes tokens of which two are revoked."""
    send(daemon.restart(*flags, *alert_flags(host, f"http://{free_address()}/")), "total")
    eventually(lambda: "it will be tried again" in daemon.log.read_text())
    create = ("token", "create", "--role")
    seen = {"admin": host.cli(*create, "admin").stdout.strip()}
    host.env["TREEFALL_TOKEN"] = seen["admin"]
    for name in ("default", "revoked", "deleted"):
        seen[name] = host.cli(*create, "read", "--project", name).stdout.strip()
    host.cli("token", "revoke", seen["revoked"])
    host.cli("project", "delete", "deleted", "--yes")
    return seen | {"tokens": host.rows("token", "list", "--json")}


def make_database(host, daemon, fixture, fill_store):
    seen = fill_store(host, daemon)
    daemon.stop()
    (fixture / "treefall.db.gz").write_bytes(
        gzip.compress((daemon.data / "treefall.db").read_bytes(), mtime=0)
    )
    return seen


def make_cluster(host, daemon, fixture, fill_store):
    """The statements that make each node again."""
    with Cluster(host.folder / "cluster") as cluster:
        seen = fill_store(host, daemon, "--store", cluster.url())
        eventually(lambda: cluster.nodes[0].query("SELECT 1 FROM treefall.counts"))
        assert fill_store is fill_records or snapshot(host) == seen
        daemon.stop()
        dump = [list(statements_of(node)) for node in cluster.nodes]
    (fixture / "nodes.json.gz").write_bytes(gzip.compress(json.dumps(dump).encode(), mtime=0))
    return seen


def statements_of(node):
    yield "CREATE DATABASE treefall"
    for name, engine in node.query(
        "SELECT name, engine FROM system.tables WHERE database = 'treefall'"
    ):
        yield node.text(f"SHOW CREATE TABLE treefall.{name} FORMAT TSVRaw")
        if "MergeTree" in engine and (rows := node.text(f"SELECT * FROM treefall.{name}")):
            yield f"INSERT INTO treefall.{name} FORMAT TSV\n{rows}"


def make_spool(host, fixture):
    fail(host, "1.0", 0, **DESTINATION)
    (spool,) = host.spool.iterdir()
    segments = {path.name: path.read_bytes() for path in spool.glob("*.seg")}
    shutil.rmtree(spool)
    for name, data in segments.items():
        (fixture / f"{name}.gz").write_bytes(gzip.compress(data, mtime=0))
    return {
        "name": spool.name.split("-", 2)[2],
        "reports": deliver(host, "/usr/bin/python3", fixture),
    }


def make_counts_spool(host, fixture):
    """Twenty runs, of which the later ones are only counted."""
    for _ in range(20):
        fail(host, "1.0", 0, TREEFALL_MAX_SPOOL_BYTES="65536", **DESTINATION)
    (spool,) = host.spool.iterdir()
    for path in (*spool.glob("*.seg"), *spool.glob("*.src"), spool / "counters"):
        (fixture / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    shutil.rmtree(spool)
    return deliver_counts(host, "/usr/bin/python3", fixture)


def deliver_counts(host, python, fixture):
    """Leaves a fixture as the spool of another token, and returns the reports that it gives."""
    program = "import treefall; treefall.init(); treefall.capture(EOFError()); treefall.flush(60)"
    host.run(python, program)
    (own,) = host.spool.iterdir()
    (unfinished := host.spool / "unfinished").mkdir(0o700)
    for path in set(fixture.iterdir()) - {fixture / "seen.json.gz"}:
        (unfinished / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    spool = unfinished.rename(own.with_name(own.name.rpartition("-")[0] + "-0"))
    host.run(python, "import treefall; treefall.init()")
    eventually(lambda: not list(spool.glob("*.seg")))
    return sorted(host.rows("export", "tag.route:/checkout"), key=lambda report: report["id"])


def deliver(host, python, fixture):
    """Puts a fixture's segments in the host's spool, and returns the reports that they give."""
    before = set(host.spool.glob("*"))
    program = "import treefall; treefall.init(); treefall.capture(EOFError()); treefall.flush(60)"
    host.run(python, program)
    (spool,) = set(host.spool.glob("*")) - before
    for path in fixture.glob("*.seg.gz"):
        (spool / "unfinished").write_bytes(gzip.decompress(path.read_bytes()))
        (spool / "unfinished").rename(spool / path.stem)
    host.run(python, "import treefall; treefall.init()")
    return host.wait_for(8)[:7]


if __name__ == "__main__":
    kind, version, folder = sys.argv[1], sys.argv[2], Path(sys.argv[3])
    fixture = HERE / f"{kind}-{version}"
    fixture.mkdir()
    folder.mkdir()
    daemon = Daemon(folder).start()
    try:
        host = Host(folder, daemon.address)
        if kind == "spool":
            seen = make_spool(host, fixture)
        elif kind == "counts-spool":
            seen = make_counts_spool(host, fixture)
        else:
            make = make_cluster if kind.endswith("cluster") else make_database
            fill_store = fill_records if kind.startswith("records") else fill_reports
            seen = make(host, daemon, fixture, fill_store)
    finally:
        daemon.stop()
        shutil.rmtree(folder)
    (fixture / "seen.json.gz").write_bytes(gzip.compress(json.dumps(seen).encode(), mtime=0))
