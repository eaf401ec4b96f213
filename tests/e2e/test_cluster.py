"""Two daemons that share a ClickHouse cluster must behave as one server."""

import concurrent.futures
import json
import shutil
import socket
import ssl
import subprocess
import threading

import pytest
from cluster import PASSWORD, USER, daemons_on
from harness import Daemon, Host, eventually
from ports import free_address
from protocol_client import DUPLICATE, STORED, Client, outcomes, report
from test_alerts import hook  # noqa: F401
from test_cli_tail import capture, messages, next_line
from test_daemon import refusal
from test_tls import keys  # noqa: F401
from test_upload import crash, frames_of, minify, upload
from web import api, change, fetch, issue_of, metric, send


@pytest.fixture
def daemons(cluster, database, tmp_path):
    with daemons_on(cluster.url(database), tmp_path) as both:
        yield both


@pytest.fixture
def host(daemons, tmp_path):
    """A host that reports to the first daemon."""
    machine = Host(tmp_path, daemons[0].address)
    yield machine
    shutil.rmtree(machine.spool, ignore_errors=True)


def test_reports_spread_evenly_and_either_daemon_answers_for_all(cluster, database, daemons):
    for daemon, function in zip(daemons, ("total", "pay")):
        send(daemon, function, 2000, release="1.4", project="shop")
    count = f"SELECT count() FROM {database}.reports_local WHERE notEmpty(body)"
    shares = [int(node.query(count)[0][0]) for node in cluster.nodes]
    assert sum(shares) == 4000 and min(shares) > 1800

    def query_results(daemon):
        return [api(daemon, route, project="shop") for route in ("issues", "fleet", "reports")]

    # The histograms end at the current time, and the hour may change between two requests. So
    # query the first daemon both before and after the second.
    first, second, third = map(query_results, (*daemons, daemons[0]))
    assert second in (first, third)
    assert [issue["reports"] for issue in first[0]["issues"]] == [2000, 2000]
    assert sum(api(daemons[1], "overview", project="shop")["activity"]["reports"]) == 4000
    assert fetch(daemons[1], "/").status == 200 and metric(daemons[1], "database_bytes") > 0
    assert not daemons[0].data.exists()


def test_a_batch_that_is_resent_to_the_other_daemon_is_counted_once(daemons):
    with Client(daemons[0].address) as first, Client(daemons[1].address) as second:
        reports = [report() for _ in range(50)]
        assert set(outcomes(first.ingest(*reports))) == {STORED}
        assert set(outcomes(second.ingest(*reports))) == {DUPLICATE}
        with concurrent.futures.ThreadPoolExecutor() as pool:
            for _ in range(10):
                reports = [report() for _ in range(50)]
                for future in [pool.submit(each.ingest, *reports) for each in (first, second)]:
                    assert set(outcomes(future.result())) <= {STORED, DUPLICATE}
        assert len(second.ids()) == 550
    assert issue_of(daemons[0], "total")["reports"] == 550


def test_a_crash_is_shown_triaged_and_reprocessed_through_the_other_daemon(
    host, daemons, any_python
):
    minify(host, "--rename-globals")
    crashed = crash(host, any_python, "dist/orders.py")
    other = ("--server", daemons[1].address)
    interpreter_output = host.call(any_python, "dist/orders.py", status=1).stderr
    assert host.traceback(crashed["id"], *other) == interpreter_output
    host.cli("resolve", crashed["issues"][0], *other)
    assert upload(host, "src", "dist", *other)["mended_reports"] == 1
    assert frames_of(host.report())[-1]["function"] == "tax_of"
    assert host.rows("issues", "--json") == []
    assert frames_of(crash(host, any_python, "dist/orders.py", count=2))[-1]["line"] == 5
    (issue,) = host.rows("issues", "--json", "luxury", *other)
    assert (issue["status"], issue["reports"]) == ("regressed", 2)
    assert "tax_of" in host.cli("tree", issue["id"], *other).stdout
    assert "ClickHouse's own tools" in host.cli("backup", "copy.db", status=1).stderr


def test_tokens_and_dsns_work_on_every_daemon(host, daemons):
    other = ("--server", daemons[1].address)
    host.env["TREEFALL_TOKEN"] = host.cli("token", "create", "--role", "admin").stdout.strip()
    eventually(lambda: fetch(daemons[1], "/api/v1/issues").status == 401)
    (created,) = host.rows("token", "create", "--json", "--role", "ingest", "--project", "shop")
    number = created["dsn"].rpartition("/")[2]
    assert host.rows("project", "list", "--json", *other)[1]["number"] == int(number)

    def post():
        path = f"/api/{number}/store/?sentry_key={created['token']}"
        return fetch(daemons[1], path, "POST", json.dumps({"message": "lost"})).status

    eventually(lambda: post() == 200)
    assert len(host.stored_ids("project:shop")) == 1
    host.cli("token", "revoke", created["id"])
    eventually(lambda: post() in (401, 403))
    host.cli("project", "delete", "shop", "--yes", *other)
    assert host.stored_ids("--all-projects") == []


def test_tail_sees_the_other_daemons_reports_and_fails_over(host, daemons, any_python):
    daemons[1].stop()
    servers = ("--server", f"{daemons[1].address}, {daemons[0].address}")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(["treefall", "tail", "--json", *servers], env=host.env, **pipes) as tail:
        try:
            assert "waiting for reports" in next_line(tail.stderr)
            daemons[1].start(*daemons[1].flags)
            host.env["TREEFALL_SERVER"] = daemons[1].address
            capture(host, any_python, "one", "two")
            assert messages(tail, 2) == ["one", "two"]
            daemons[0].process.kill()
            capture(host, any_python, "three")
            assert messages(tail, 1) == ["three"]
        finally:
            tail.terminate()


@pytest.mark.parametrize("servers", ["{dead},{live}", "{live}, {dead}", "localhost:{port}"])
def test_an_agent_accepts_a_server_list_or_a_host_name(host, daemons, any_python, servers):
    live = daemons[0].address
    server_setting = servers.format(live=live, dead=free_address(), port=live.rpartition(":")[2])
    host.env["TREEFALL_SERVER"] = server_setting
    capture(host, any_python, "one")
    assert len(host.stored_ids()) == 1


def test_an_alert_is_sent_once_and_the_other_daemon_takes_over(cluster, database, tmp_path, hook):  # noqa: F811
    (config := tmp_path / "config.toml").write_text(f'[[alerts]]\nwebhook = "{hook.url}"')
    with daemons_on(cluster.url(database), tmp_path, "--config", config) as daemons:
        for daemon in daemons:
            send(daemon, "total")
        assert hook.events(1) == [("new", "total")]
        change(daemons[0], "resolve", issue_of(daemons[0], "total")["id"])
        send(daemons[1], "total")
        assert hook.events(2)[1:] == [("regressed", "total")]
        eventually(
            lambda: sum(metric(each, 'alerts_total{outcome="sent"}') for each in daemons) == 2
        )
        sender, other = sorted(
            daemons, key=lambda each: -metric(each, 'alerts_total{outcome="sent"}')
        )
        sender.stop()
        send(other, "pay")
        assert hook.events(3)[2:] == [("new", "pay")]


def test_retention_runs_with_two_daemons(cluster, database, tmp_path):
    with daemons_on(cluster.url(database), tmp_path, "--max-age", "2s") as daemons:
        send(daemons[0], "total", 50)
        eventually(lambda: len(api(daemons[1], "reports")["reports"]) == 2)
        assert issue_of(daemons[1], "total")["reports"] == 50


def test_credentials_come_from_the_environment_or_the_config_file(cluster, database, tmp_path):
    store = ("--store", cluster.url(database))
    wrong = refusal(tmp_path, *store, "--clickhouse-user", USER, status=1)
    assert "check clickhouse-user and clickhouse-password" in wrong
    variables = {"TREEFALLD_CLICKHOUSE_USER": USER, "TREEFALLD_CLICKHOUSE_PASSWORD": PASSWORD}
    daemon = Daemon(tmp_path).start(*store, env=variables)
    send(daemon, "total")
    (secret := tmp_path / "password").write_text(PASSWORD + "\n")
    (config := tmp_path / "config.toml").write_text(
        f'store = "{store[1]}"\nclickhouse-user = "{USER}"\nclickhouse-password-file = "{secret}"'
    )
    assert issue_of(daemon.restart("--config", config), "total")["reports"] == 1
    assert daemon.stop() == 0 and "sesame" not in daemon.log.read_text()


def run_tls_proxy(node, context, listener):
    """Terminates TLS in front of `node`, because Debian's ClickHouse is built without HTTPS."""

    def relay(source, target):
        try:
            while data := source.recv(1 << 16):
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)
        except OSError:
            pass

    while True:
        try:
            client = context.wrap_socket(listener.accept()[0], server_side=True)
        except (ssl.SSLError, ConnectionError):
            continue
        except OSError:
            return
        server = socket.create_connection(("127.0.0.1", node.http))
        for ends in ((client, server), (server, client)):
            threading.Thread(target=relay, args=ends, daemon=True).start()


def test_tls_to_clickhouse_is_verified(cluster, database, tmp_path, keys):  # noqa: F811
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(keys / "daemon.pem", keys / "daemon.key")
    url, listeners = cluster.url(database), []
    for node in cluster.nodes:
        listeners.append(listener := socket.create_server(("127.0.0.1", 0)))
        threading.Thread(target=run_tls_proxy, args=(node, context, listener), daemon=True).start()
        url = url.replace(node.address, f"127.0.0.1:{listener.getsockname()[1]}")
    for tls_flags in (["--clickhouse-tls"], ["--clickhouse-ca", keys / "stranger.pem"]):
        assert "certificate" in refusal(tmp_path, "--store", url, *tls_flags, status=1)
    daemon = Daemon(tmp_path).start("--store", url, "--clickhouse-ca", keys / "authority.pem")
    send(daemon, "total")
    assert issue_of(daemon, "total")["reports"] == 1 and daemon.stop() == 0
    for listener in listeners:
        listener.close()


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("clickhouse://ch/db?cluster=a", "its HTTP port"),
        ("clickhouse://ch:8123?cluster=a", "needs a database"),
        ("clickhouse://ch:8123/a`b?cluster=a", "needs a database"),
        ("clickhouse://ch:8123/db", "remote_servers"),
        ("clickhouse://ch:8123/db?cluster=a&replicated=perhaps", "true or false"),
        ("clickhouse://ch:8123/db?cluster=a&shards=2", "the only parameters"),
        ("clickhouse://me:sesame@ch:8123/db?cluster=a", "TREEFALLD_CLICKHOUSE_PASSWORD"),
    ],
)
def test_an_invalid_store_url_says_what_to_write(tmp_path, url, cause):
    error = refusal(tmp_path, "--store", url, status=2)
    assert cause in error and "sesame" not in error


def test_an_unsuitable_cluster_is_refused_and_left_unchanged(cluster, database, tmp_path):
    url, (first, second) = cluster.url(database), cluster.nodes
    for wrong, cause in [
        (url.replace("," + second.address, ""), "has 2 nodes, and the URL names 1"),
        (url.replace("=main", "=other"), "does not exist"),
        (url.replace(second.address, free_address()), "a shard is down"),
        (url.replace(second.address, f"127.0.0.1:{second.tcp}"), "HTTP port"),
        (url.replace(second.address, f"localhost:{first.http}"), "the same node"),
    ]:
        assert cause in refusal(tmp_path, "--store", wrong, status=1)
    second.query(f"CREATE DATABASE {database}")
    second.query(f"CREATE TABLE {database}.recipes (name String) ENGINE = Memory")
    assert "another program's" in refusal(tmp_path, "--store", url, status=1)
    assert first.query(f"SELECT name FROM system.databases WHERE name = '{database}'") == []
