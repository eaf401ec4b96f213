"""Queries, sorting, paging, stats and export, as queries.md and cli.md in docs/reference say."""

import fcntl
import json
import os
import pty
import re
import struct
import subprocess
import termios
from datetime import UTC, datetime

import pytest
from harness import TIMEOUT, Daemon, Host, supported

SHOP = """
    import decimal, sys, treefall

    def price():
        return {}["sku"]

    def connect():
        raise ConnectionError("Connection refused by http://db/x; can't AND 100% \\x1b[2J")

    def parse():
        raise decimal.DecimalException("noisy ÉCLAIR")

    def checkout(step):
        step()

    def fail(step):
        try:
            checkout(step)
        except Exception as error:
            return error

    def both():
        raise ExceptionGroup("both", [fail(price), fail(parse)])

    treefall.init(host=sys.argv[1])
    for name in sys.argv[2:]:
        treefall.capture(fail(globals()[name]), tags={"step": name, "n": f"{sys.argv[1]} {name}"})
    assert treefall.flush(60)
"""
ALL = ["web-1 price", "web-1 connect", "web-2 price", "web-2 parse", "db both"]


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Five reports of three issues, each known by its tag `n`. No test changes them."""
    folder = tmp_path_factory.mktemp("fleet")
    daemon = Daemon(folder).start()
    host = Host(folder, daemon.address)
    call = [supported()[max(supported())], host.write("shop/orders.py", SHOP)]
    production = {"TREEFALL_ENVIRONMENT": "production"}
    host.call(*call, "web-1", "price", "connect", env=production | {"TREEFALL_RELEASE": "1.4"})
    host.call(*call, "web-2", "price", "parse", env=production | {"TREEFALL_RELEASE": "1.5"})
    host.call(*call, "db", "both")
    yield host
    daemon.stop()


def found(host, *query):
    return [report["tags"]["n"] for report in host.rows("export", *query)]


def types(host, *call):
    return [issue["type"] for issue in host.rows("issues", "--json", *call)]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("", ALL),
        ("type:keyerror", ["web-1 price", "web-2 price", "db both"]),
        ("type:decimal.DecimalException", ["web-2 parse", "db both"]),
        ("type:Conn*", ["web-1 connect"]),
        ("type:Conn", []),
        ("file:shop/orders.py", ALL),
        ("file:hop/orders.py", []),
        ("function:checkout", ALL),
        ("function:connect", ["web-1 connect"]),
        ("host:web-1 host:db", ["web-1 price", "web-1 connect", "db both"]),
        ("host:web* -release:1.4", ["web-2 price", "web-2 parse"]),
        ("host:WEB-1", []),
        ("release:", ["db both"]),
        ("-environment:", ALL[:4]),
        ("release:*", ALL[:4]),
        ('tag.n:"web-2 parse"', ["web-2 parse"]),
        ("tag.other:", ALL),
        ("REFUSED connection", ["web-1 connect"]),
        ('"connection refused"', ["web-1 connect"]),
        ('"refused connection"', []),
        ("éclair", ["web-2 parse", "db both"]),
        ("refus*", ["web-1 connect"]),
        ("KeyError: 'sku'", ["web-1 price", "web-2 price", "db both"]),
        ("\"KeyError: 'sku'\"", ["web-1 price", "web-2 price", "db both"]),
        ("exception", ["web-2 parse", "db both"]),
        ("http://db/x can't AND 100%", ["web-1 connect"]),
        ("NEAR( '; -- DROP", []),
        ("since:1h", ALL),
        ("until:1h", []),
        ("is:resolved", []),
        ("project:other", []),
    ],
)
def test_a_query_finds_its_reports(fleet, query, expected):
    assert found(fleet, query) == expected


def test_until_a_date_includes_that_day(fleet):
    last = datetime.fromisoformat(fleet.rows("reports", "--json")[0]["time"]).astimezone(UTC)
    assert found(fleet, f"until:{last.date()}") == ALL


@pytest.mark.parametrize(
    "call",
    [
        ["-host:web-1", "-noisy"],
        ["-noisy -host:web-1"],
        ["-n", "5", "-noisy", "-r", "-host:web-1", "--project=default"],
        ["-type:DecimalException", "-n5", "--", "-host:web-1"],
    ],
)
def test_a_negated_term_needs_no_separator(fleet, call):
    assert found(fleet, *call) == ["web-2 price"]


def test_an_issue_matches_by_its_own_leaf_and_keeps_its_figures(fleet):
    (issue,) = fleet.rows("issues", "--json", "host:db", "type:KeyError")
    assert (issue["type"], issue["reports"]) == ("KeyError", 3)
    assert types(fleet, "noisy") == ["DecimalException"]
    assert found(fleet, f"issue:{issue['id'][:8]}") == ["web-1 price", "web-2 price", "db both"]


@pytest.mark.parametrize("command", ["issues", "reports", "stats --by host", "tail", "export"])
@pytest.mark.parametrize("term", ["hots:db", "since:soon", "is:done", 'host:"db', "issue:ffffffff"])
def test_a_wrong_query_exits_2_with_a_mark_under_the_term(fleet, command, term):
    done = fleet.cli(*command.split(), "鍵", term, status=2)
    assert done.stderr.splitlines()[1:] == [f"  鍵 {term}", "     " + "^" * len(term)]
    assert done.stdout == ""


def test_issues_are_sorted(fleet):
    by_count = ["KeyError", "DecimalException", "ConnectionError"]
    assert types(fleet, "--sort", "reports") == by_count
    assert types(fleet, "--sort", "reports", "--reverse") == by_count[::-1]
    assert types(fleet, "--sort=first-seen") == ["DecimalException", "ConnectionError", "KeyError"]
    assert types(fleet, "-r")[0] == "ConnectionError"


@pytest.mark.parametrize("call", ["issues --sort reports", "reports", "reports -r host:web*"])
def test_each_page_says_how_to_get_the_next(fleet, call):
    rows, page = [], []
    while True:
        done = fleet.cli(*call.split(), "--json", "--limit", "2", *page)
        rows += [json.loads(line)["id"] for line in done.stdout.splitlines()]
        if not done.stderr:
            break
        page = done.stderr.split()[-2:]
    assert page
    assert rows == [row["id"] for row in fleet.rows(*call.split(), "--json")]


def test_stats(fleet):
    def counts(*call):
        return [(row["value"], row["reports"]) for row in fleet.rows("stats", "--json", *call)]

    assert counts("--by", "release", "--sort", "value") == [(None, 1), ("1.4", 2), ("1.5", 2)]
    assert counts("--by", "type", "-n", "2") == [("KeyError", 3), ("DecimalException", 2)]
    assert counts("--by", "type", "-r", "-n", "1") == [("ConnectionError", 1)]
    assert counts("type:KeyError", "-host:db", "--by", "tag.step") == [("price", 2)]
    assert re.search(r"^\(none\) +1 +20% +█+$", fleet.cli("stats", "--by=environment").stdout, re.M)
    assert "--limit 0" in fleet.cli("stats", "--by", "host", "-n", "1").stderr


def test_export_writes_what_show_does_and_keeps_the_file_on_a_wrong_query(fleet, tmp_path):
    output = tmp_path / "all.jsonl"
    done = fleet.cli("export", "-o", output)
    assert (done.stdout, "wrote 5 reports" in done.stderr) == ("", True)
    fleet.cli("export", "-o", output, "is:wrong", status=2)
    assert list(map(json.loads, output.read_text().splitlines())) == fleet.reports()
    assert "No space left" in fleet.cli("export", "-o", "/dev/full", status=1).stderr
    assert "cannot write" in fleet.cli("export", "-o", tmp_path / "no/such", status=1).stderr


def on_a_terminal(host, width, *call):
    terminal, inside = pty.openpty()
    fcntl.ioctl(inside, termios.TIOCSWINSZ, struct.pack("4H", 24, width, 0, 0))
    with open(inside, "wb") as screen:
        command = ["treefall", "--color=never", *call]
        subprocess.run(command, env=host.env, stdout=screen, timeout=TIMEOUT, check=True)
        screen.write(b"\0")
    text = b""
    while not text.endswith(b"\0"):
        text += os.read(terminal, 4096)
    os.close(terminal)
    return text[:-1].decode()


@pytest.mark.parametrize("width", [50, 80, 120])
def test_views_fit_the_terminal_and_escape_users_text(fleet, width):
    (issue,) = fleet.rows("issues", "--json", "refused")
    for call in (["reports"], ["stats", "--by", "tag.n"], ["issue", issue["id"]], ["issues"]):
        text = on_a_terminal(fleet, width, *call)
        assert max(map(len, text.splitlines())) <= width
        assert "\x1b" not in text
    assert issue["id"] in text
    assert "open" in text
    assert ("█" in text) == (width >= 80)
