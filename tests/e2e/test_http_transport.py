"""Agents and the CLI over HTTP/1.1, directly and through real proxies.

TEST_TRANSPORT=http runs most other tests over it too.
"""

import contextlib
import json
import sqlite3
import struct
import time

import pytest
from google.protobuf.message_factory import GetMessageClass
from harness import Host, eventually
from ports import free_address
from protocol_client import CODE, ORIGIN, Client, report
from proxies import forward_proxy, nginx
from test_cli_tail import messages, next_line, tail  # noqa: F401
from test_delivery import capture
from test_tls import keys, showing  # noqa: F401
from web import fetch, metric

FLUSH = "assert treefall.flush(60)"
INGEST = "/treefall.v1.IngestService/Ingest"
LIST_ISSUES = "/treefall.v1.QueryService/ListIssues"
TAIL = "/treefall.v1.QueryService/Tail"
ADMIN_TOKEN = "a-long-random-text-for-the-admin"


def assert_backup_is_whole(host):
    host.cli("backup", "copy.db")
    with contextlib.closing(sqlite3.connect(host.folder / "copy.db")) as copy:
        assert copy.execute("PRAGMA quick_check").fetchone() == ("ok",)


@pytest.mark.parametrize("strips_prefix", [True, False])
def test_everything_works_through_nginx_with_tls_and_a_sub_path(
    host, daemon, any_python, keys, tail, strips_prefix  # noqa: F811
):  # fmt: skip
    address = free_address()
    flags = () if strips_prefix else ("--public-url", f"https://{address}/tools/errors")
    daemon.restart(*flags, env={"TREEFALLD_ADMIN_TOKEN": ADMIN_TOKEN})
    server = f"""
        ssl_certificate {keys}/daemon.pem; ssl_certificate_key {keys}/daemon.key;
        location /tools/errors/ {{ proxy_pass {daemon.url}{"/" * strips_prefix}; }}"""
    host.env["TREEFALL_SERVER"] = f"https://{address}/tools/errors/"
    with nginx(host.folder, address, server, listen="ssl"):
        assert "TREEFALL_TLS_CA" in host.cli("issues", status=1).stderr
        stranger = host.cli("issues", "--tls-ca", keys / "stranger.pem", status=1)
        assert "certificate was not accepted" in stranger.stderr
        system = {"SSL_CERT_FILE": str(keys / "authority.pem")}
        assert "give a token" in host.cli("issues", env=system, status=1).stderr
        host.env["TREEFALL_TLS_CA"] = str(keys / "authority.pem")
        assert "give a token" in host.cli("tail", status=1).stderr
        host.env["TREEFALL_TOKEN"] = ADMIN_TOKEN

        process = tail("--json")
        ids = capture(host, any_python, 20, end=FLUSH).stdout.split()
        assert len(set(messages(process, 20))) == 20
        assert [report["id"] for report in host.reports()] == ids
        assert "^^^" in host.cli("issues", "since:never", status=None).stderr
        assert_backup_is_whole(host)

        daemon.restart(*flags, env={"TREEFALLD_ADMIN_TOKEN": ADMIN_TOKEN})
        assert "lost the daemon" in next_line(process.stderr)
        capture(host, any_python, end=FLUSH)
        assert messages(process, 1) == ["failure 0"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["grpc", "proxy"])
def test_a_quiet_tail_outlasts_a_proxys_read_timeout(host, daemon, any_python, tail, kind):  # noqa: F811
    address = free_address()
    is_grpc = kind == "grpc"
    target = daemon.address if is_grpc else daemon.url
    host.env["TREEFALL_SERVER"] = address if is_grpc else f"http://{address}"
    server = f"location / {{ {kind}_pass {target}; {kind}_read_timeout 20s; }}"
    with nginx(host.folder, address, server, listen="http2" * is_grpc):
        process = tail("--json")
        time.sleep(23)
        capture(host, any_python, end=FLUSH)
        assert messages(process, 1) == ["failure 0"]
        process.terminate()
        assert process.communicate() == (b"", b"")


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_the_proxy_variables_are_obeyed(host, daemon, any_python, keys, tail, scheme):  # noqa: F811
    if scheme == "https":
        daemon.restart(*showing(keys, "daemon"))
        host.env["TREEFALL_TLS_CA"] = str(keys / "authority.pem")
    address, variable = free_address(), f"{scheme}_proxy"
    host.env |= {"TREEFALL_SERVER": f"{scheme}://{daemon.http}", "no_proxy": "", "NO_PROXY": ""}
    host.env[variable] = f"http://{address}"
    assert f"cannot reach the proxy of {variable}" in host.cli("issues", status=1).stderr
    host.cli("issues", env={"no_proxy": "127.0.0.1"})
    mistyped = host.cli("issues", env={variable: f"htp://ann:hunter2@{address}"}, status=1).stderr
    assert variable in mistyped and "hunter2" not in mistyped
    with forward_proxy(host.folder, address, "BasicAuth ann secret") as log:
        assert "HTTP 407" in host.cli("issues", status=1).stderr
        host.env[variable] = f"http://ann:secret@{address}"
        before = log.read_text().count(daemon.http)
        ids = capture(host, any_python, end=FLUSH).stdout.split()
        assert log.read_text().count(daemon.http) > before
        assert host.stored_ids() == ids
        assert messages(tail("--json", "--recent", "1"), 1) == ["failure 0"]
        assert_backup_is_whole(host)


PAGES = {
    'default_type text/html; return 200 "<h1>Sign in</h1>"': "login page",
    'default_type application/proto; return 200 ""': "not the daemon's",
    "return 302 https://sso.test/login?state=1": "leads to https://sso.test/login)",
    "return 403": "HTTP 403: a proxy refused",
    "return 404": "HTTP 404: the path is wrong",
    "return 413": "HTTP 413",
    "return 502": "HTTP 502: a proxy got no answer",
    "return 504": "HTTP 504: a proxy timed out",
}


def test_a_proxys_own_page_is_named_and_is_no_answer(host, daemon, any_python):
    address = free_address()
    pages = "".join(f"location /{at}/ {{ {page}; }}" for at, page in enumerate(PAGES))
    ids = []
    with nginx(host.folder, address, pages):
        for at, words in enumerate(PAGES.values()):
            server = {"TREEFALL_SERVER": f"http://{address}/{at}"}
            for command in ("issues", "tail"):
                assert words in host.cli(command, env=server, status=1).stderr
            done = capture(host, any_python, env=server, end="assert not treefall.flush(0.2)")
            ids += done.stdout.split()
    with nginx(host.folder, address, f"location ~ ^/[0-9]+(/.*) {{ proxy_pass {daemon.url}$1; }}"):
        eventually(lambda: host.stored_ids() == sorted(ids))


def test_a_wrong_port_or_scheme_is_named(host, daemon, keys):  # noqa: F811
    def error(server, *flags):
        return host.cli("issues", "--server", server, *flags, status=1).stderr

    assert "gRPC port, give it as HOST:PORT" in error(f"http://{daemon.address}")
    assert f"give it as {daemon.url}" in error(daemon.http)
    assert "may have no TLS" in error(f"https://{daemon.http}")
    assert "Connection refused" in error(f"http://{free_address()}")
    assert "must start with https://" in error(daemon.url, "--tls")
    for server in ("http://", "http://a:0", "http://ann:secret@a", "http://a/?b", "ftp://a:1"):
        assert "is no address" in error(server)
    daemon.restart(*showing(keys, "daemon"))
    authority = "--tls-ca", keys / "authority.pem"
    assert "use https://" in error(daemon.url)
    assert "gRPC port" in error(f"https://{daemon.address}", *authority)
    assert "gRPC port" in error(f"http://{daemon.address}")
    assert f"https://{daemon.http}" in error(daemon.http, *authority)


def test_a_list_may_mix_transports_and_has_failover(tmp_path, daemon, any_python):
    broken = free_address()
    servers = [f"http://{free_address()}", free_address(), f"http://{broken}", daemon.url]
    host = Host(tmp_path, ", ".join(servers))
    with nginx(tmp_path, broken, "return 502;"):
        ids = capture(host, any_python, end=FLUSH).stdout.split()
        assert all(host.stored_ids() == ids for _ in range(5))


def call(daemon, path, body=b"", content_type="application/proto", **headers):
    return fetch(daemon, path, "POST", body, decode=False, content_type=content_type, **headers)


def stream(daemon, body):
    response = call(daemon, TAIL, body, "application/connect+proto")
    assert (response.status, response.body[:5]) == (
        200,
        struct.pack(">BI", 2, len(response.body) - 5),
    )
    return json.loads(response.body[5:])


def test_errors_follow_the_connect_protocol(daemon):
    def failure(*arguments, **headers):
        response = call(daemon, *arguments, **headers)
        reason = response.getheader("Trailer-Treefall-Reason")
        return response.status, json.loads(response.body)["code"], reason

    invalid = 400, "invalid_argument", "REASON_INVALID_REQUEST"
    assert failure(INGEST, b"\xff") == invalid
    assert failure(INGEST, b"no gzip", content_encoding="gzip") == invalid
    assert failure(INGEST + "All") == (501, "unimplemented", "REASON_UNIMPLEMENTED")
    assert call(daemon, TAIL).status == 415
    assert call(daemon, "/api/1/envelope" + LIST_ISSUES).status == 404
    for body in (b"", b"\0\xff\xff\xff\xff", b"\0\0\0\0\0" * 2, b"\0\0\0\0\1\xff"):
        end = stream(daemon, body)
        assert end["error"]["code"] == "invalid_argument"
        assert end["metadata"] == {"treefall-reason": ["REASON_INVALID_REQUEST"]}

    daemon.restart("--quota", "1/h")
    with Client(daemon.address) as client:
        client.ingest(report())
        request = GetMessageClass(client.methods["Ingest"].input_type)
    repeat = request(batches=[{"origin": ORIGIN, "codes": [CODE], "reports": [report()]}])
    response = call(daemon, INGEST, repeat.SerializeToString())
    assert (response.status, response.getheader("Trailer-Treefall-Reason")) == (
        429,
        "REASON_OVER_QUOTA",
    )
    assert int(response.getheader("Retry-After")) > 60
    assert json.loads(response.body)["details"][0]["type"] == "google.rpc.RetryInfo"


def test_a_web_page_cannot_call_the_daemon(daemon):
    assert call(daemon, LIST_ISSUES).status == 200
    for kind in ("text/plain", "application/x-www-form-urlencoded", "text/plain;application/proto"):
        assert call(daemon, LIST_ISSUES, content_type=kind).status == 415
    preflight = fetch(daemon, INGEST, "OPTIONS", origin="https://other.test")
    assert preflight.status == 405 and not preflight.getheader("Access-Control-Allow-Origin")
    assert call(daemon, INGEST, host="other.test", origin="http://other.test").status == 403
    assert call(daemon, LIST_ISSUES, host="other.test").status == 403
    assert call(daemon, INGEST, host="errors.test").status == 200
    assert metric(daemon, "access_refused_total") == 2

    daemon.restart(env={"TREEFALLD_ADMIN_TOKEN": ADMIN_TOKEN})
    assert call(daemon, INGEST).status == 401
    assert (
        call(daemon, LIST_ISSUES, host="a.test", authorization=f"Bearer {ADMIN_TOKEN}").status
        == 200
    )
