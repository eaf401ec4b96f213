"""Checks /api/v1 and /metrics against the CLI's output and against known counts."""

import json
import resource
import socket
import subprocess

import pytest
from harness import ROOT, Daemon
from protocol_client import Client, report
from web import api, change, fetch, function_names, issue_of, metric, send

HOUR = 3600


def test_the_api_and_the_cli_agree(host, daemon, any_python):
    host.cli("run", "--", any_python, ROOT / "examples/checkout.py", status=1)
    (stored,) = host.wait_for(1)
    (issue,) = host.rows("issues", "--json")
    (listed,) = api(daemon, "issues")["issues"]
    assert listed.pop("host_count") == 1 and listed.pop("top_hosts") == [stored["host"]]
    assert listed | {"activity": None} == issue | {"activity": None}
    assert api(daemon, "reports")["reports"] == host.rows("reports", "--json")
    assert api(daemon, f"reports/{stored['id'][:8]}") == stored
    assert api(daemon, f"reports/{stored['id']}/traceback")["text"] == host.traceback(stored["id"])
    assert api(daemon, "stats", by="host")["counts"] == host.rows("stats", "--by", "host", "--json")
    assert api(daemon, "tree", id=issue["id"])["nodes"] == host.rows("tree", "--json", issue["id"])


def test_the_view_of_a_wide_group_puts_the_issues_member_first(host, daemon, any_python):
    program = "raise ExceptionGroup('all', [type(f'E{n}', (OSError,), {})() for n in range(30)])"
    host.cli("run", "--", any_python, "-c", program, status=1)
    (report,) = host.wait_for(1)
    view = api(daemon, f"reports/{report['id']}/view", issue=report["issues"][28])
    assert view["report"]["type"] == view["report"]["exceptions"][1]["type"] == "E28"


def test_pages_cover_every_issue_once(daemon):
    send(daemon, [f"f{index}" for index in range(25)])
    seen, page = [], ""
    while page is not None:
        response = api(daemon, "issues", limit=10, page=page)
        seen += [issue["function"] for issue in response["issues"]]
        page = response["next_page"]
    assert sorted(seen) == sorted(f"f{index}" for index in range(25))


def test_the_overview_lists_new_regressed_and_rising_issues(daemon):
    send(daemon, ["steady", "rising", "back"], ago=50 * HOUR, release="1")
    for hours in range(1, 23, 2):
        send(daemon, "steady", 6, ago=hours * HOUR, release="1")
    send(daemon, "rising", 40, ago=60, release="2", environment="staging")
    send(daemon, "fresh", 3, ago=60, release="2")
    change(daemon, "resolve", issue_of(daemon, "back")["id"])
    send(daemon, "back", release="2")

    overview = api(daemon, "overview")
    assert [function_names(overview[kind]) for kind in ("new", "regressed", "rising")] == [
        ["fresh"],
        ["back"],
        ["rising"],
    ]
    totals = lambda view: {each["value"]: sum(each["reports"]) for each in view["series"]}  # noqa: E731
    assert totals(overview) == {"1": 66, "2": 44}
    assert totals(api(daemon, "overview", by="environment")) == {None: 70, "staging": 40}
    assert totals(api(daemon, "overview", query="since:30m")) == {"2": 44}
    assert totals(api(daemon, "overview", query="since:7d function:back")) == {"1": 1, "2": 1}


def test_the_fleet_lists_hosts_by_release_and_each_releases_new_issues(daemon):
    send(daemon, ["old", "both"], 2, ago=2 * HOUR, release="9", host="a")
    send(daemon, ["both", "new"], 3, release="10", host="a")
    send(daemon, "new", 20, release="10", host="b")
    fleet = api(daemon, "fleet")
    assert [(host["name"], host["by_release"]) for host in fleet["hosts"]] == [
        ("b", [0, 20]),
        ("a", [4, 6]),
    ]
    last = fleet["releases"][-1]
    assert (last["name"], function_names(last["brought"]), function_names(last["ended"])) == (
        "10",
        ["new"],
        ["old"],
    )
    (recent,) = api(daemon, "fleet", query="since:1h")["releases"]
    assert (recent["reports"], function_names(recent["brought"])) == (26, ["new"])
    send(daemon, "apart", release="x", project="billing")
    assert api(daemon, "fleet")["releases"][-1]["ended"]["count"] == 0
    assert function_names(api(daemon, "fleet", query="release:10")["releases"][0]["brought"]) == [
        "new"
    ]


@pytest.mark.parametrize(
    ("route", "parameters", "status", "error"),
    [
        ("issues", {"query": "ok since:never"}, 400, "never"),
        ("issues", {"limit": "many"}, 400, "limit"),
        ("issues", {"sort": "luck"}, 400, "last-seen"),
        ("issues", {"page": "!!"}, 400, "page"),
        ("reports", {"page": "AAAA"}, 400, "page"),
        ("overview", {"by": "moon"}, 400, "release"),
        ("issues/abcdef", {}, 404, "abcdef"),
        ("reports/%ff%00", {}, 400, "id"),
        ("issues/resolve", {}, 405, "POST"),
        ("nothing", {}, 404, "no route"),
    ],
)
def test_an_invalid_request_gets_an_explanation(daemon, route, parameters, status, error):
    assert error in api(daemon, route, status, **parameters)["error"]


@pytest.mark.parametrize("body", ["", "[]", '{"ids": 1}', '{"ids": [1]}', "[" * 60_000, b"\xff"])
def test_an_invalid_body_is_refused(daemon, body):
    response = fetch(daemon, "/api/v1/issues/ignore", "POST", body, content_type="application/json")
    assert response.status == 400 and "ids" in json.loads(response.body)["error"]


@pytest.mark.parametrize(
    "headers",
    [
        {"origin": "http://other.example"},
        {"origin": "null"},
        {"sec_fetch_site": "same-site"},
        {"content_type": "text/plain"},
        {"host": "other.example", "origin": "http://other.example"},
    ],
)
def test_a_change_from_another_site_is_refused(daemon, headers):
    send(daemon, "total")
    change(daemon, "resolve", issue_of(daemon, "total")["id"], status=403, **headers)
    assert issue_of(daemon, "total")["status"] == "open"


def test_only_allowed_host_headers_reach_the_reports(tmp_path):
    flags = ("--allow-hosts", "errors.internal", "--public-url", "https://Treefall.example/")
    daemon = Daemon(tmp_path).start(*flags)
    try:
        for name in ("localhost:1", "[::1]:80", "errors.internal:7412", "treefall.example"):
            assert fetch(daemon, "/api/v1/issues", host=name).status == 200
        for name in ("other.example", "127.0.0.1.other.example", "localhost.other.example", ""):
            for path in ("/", "/api/v1/issues"):
                assert "--allow-hosts" in fetch(daemon, path, host=name).body
        assert fetch(daemon, "/healthz", host="other.example").status == 200
    finally:
        daemon.stop()


def test_a_thousand_idle_connections_do_not_block_other_clients(daemon):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    idle = [socket.create_connection(daemon.http.split(":")) for _ in range(1000)]
    try:
        for connection in idle[::2]:
            connection.sendall(b"GET /api/v1/iss")
        send(daemon, "total")
        assert issue_of(daemon, "total")["reports"] == 1
        idle[0].sendall(b"ues HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert idle[0].recv(100).startswith(b"HTTP/1.1 200")
    finally:
        for connection in idle:
            connection.close()


def test_metrics_count_what_happened_and_pass_promtool(daemon):
    first = report()
    with Client(daemon.address) as client:
        client.ingest(first, report(), report(exceptions=[]))
        client.ingest(first)
    expected = {
        "reports_stored_total": 2,
        "reports_duplicate_total": 1,
        'reports_refused_total{reason="invalid"}': 1,
        "ingest_duration_seconds_count": 2,
        'ingest_duration_seconds_bucket{le="+Inf"}': 2,
        "queue_depth": 0,
    }
    assert {name: metric(daemon, name) for name in expected} == expected
    assert metric(daemon, "commit_duration_seconds_sum") > 0
    on_disk = sum(path.stat().st_size for path in daemon.data.glob("treefall.db*"))
    assert on_disk / 2 < metric(daemon, "database_bytes") <= on_disk
    promtool = [ROOT / "build/promtool/usr/bin/promtool", "check", "metrics"]
    subprocess.run(promtool, input=fetch(daemon, "/metrics").body, text=True, check=True)
