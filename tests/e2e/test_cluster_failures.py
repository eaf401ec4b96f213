"""Kills daemons, replicas and shards while reports pour in, and adds a shard."""

import contextlib
import json
import shutil
import socket
import subprocess
import sys

import pytest
import soak
from cluster import Cluster, daemons_on
from harness import TIMEOUT, Host, eventually
from ports import free_port
from protocol_client import DUPLICATE, Client, outcomes, report
from test_alerts import hook  # noqa: F401
from test_daemon import refusal
from web import api, change, fetch, issue_of, send

pytestmark = pytest.mark.slow


class FailingApp:
    """An application that captures errors forever, on a host that can reach both daemons."""

    def __init__(self, folder, server):
        self.host = Host(folder, server)
        program = self.host.write("storm.py", soak.FAILING_PROGRAM)
        self.process = subprocess.Popen(
            [sys.executable, program], env=self.host.env, cwd=self.host.folder
        )

    def captured_count(self):
        path = self.host.folder / "ids"
        # Each line is an id of 32 characters and a newline.
        return path.stat().st_size // 33 if path.exists() else 0

    def stored_count(self):
        completed = self.host.cli("stats", "--by", "release", "--json", status=None)
        return sum(json.loads(line)["reports"] for line in completed.stdout.splitlines())

    def wait_for_delivery(self):
        """Waits until reports that are captured after this call have been stored."""
        before = self.captured_count()
        eventually(lambda: self.stored_count() > before + 100)

    def wait_for_backlog(self):
        """Waits until the application has captured 2,000 more reports."""
        before = self.captured_count()
        eventually(lambda: self.captured_count() > before + 2000)

    def check(self):
        self.close()
        soak.check_each_is_stored_once(self.host, max_unrecorded=1)

    def close(self):
        self.process.kill()
        self.process.wait(TIMEOUT)


@contextlib.contextmanager
def under_load(cluster, folder, addresses=(None, None), name=None):
    """Runs two daemons and a FailingApp, and then checks that each report was stored once."""
    with daemons_on(cluster.url(), folder, addresses=addresses) as daemons:
        app = FailingApp(folder, name or ",".join(daemon.address for daemon in daemons))
        try:
            app.wait_for_delivery()
            yield app, daemons
            app.check()
        finally:
            app.close()
            shutil.rmtree(app.host.spool, ignore_errors=True)


def test_a_courier_fails_over_when_its_daemon_is_killed(tmp_path):
    with Cluster(tmp_path) as cluster, under_load(cluster, tmp_path) as (app, daemons):
        for victim in daemons * 2:
            victim.process.kill()
            app.wait_for_delivery()
            victim.restart(*victim.flags)


def test_with_a_shard_down_reports_stay_spooled_and_no_query_is_partial(tmp_path):
    with Cluster(tmp_path) as cluster, under_load(cluster, tmp_path) as (app, daemons):
        for node in cluster.nodes:
            node.kill()
            for command in (["issues"], ["stats", "--by", "host"], ["reports"]):
                completed = app.host.cli(*command, status=1)
                assert completed.stdout == "" and "ClickHouse" in completed.stderr
            assert "a shard is down" in api(daemons[0], "overview", status=503)["error"]
            app.wait_for_backlog()
            node.start()
            app.wait_for_delivery()


@pytest.mark.parametrize(("shards", "replicas"), [(1, 3), (2, 2)])
def test_no_report_is_lost_when_a_replica_is_killed(tmp_path, shards, replicas):
    with (
        Cluster(tmp_path, shards, replicas) as cluster,
        under_load(cluster, tmp_path) as (app, daemons),
    ):
        for node in (cluster.nodes[0], cluster.nodes[-1]):
            node.kill()
            if replicas > 2:
                app.wait_for_delivery()
            else:
                # One replica of two is not a quorum, so writes stop. Queries still work, because
                # that replica has every acknowledged report.
                eventually(app.stored_count)
                app.wait_for_backlog()
            daemons[0].restart(*daemons[0].flags)
            node.start()
            app.wait_for_delivery()


def test_an_acknowledged_report_is_on_the_surviving_replica(tmp_path):
    with Cluster(tmp_path, 1, 2) as cluster, daemons_on(cluster.url(), tmp_path) as daemons:
        url = cluster.url("other")
        misconfigured = refusal(
            tmp_path, "--store", url.replace("=main", "=misconfigured"), status=1
        )
        assert "internal_replication" in misconfigured
        unreplicated = refusal(tmp_path, "--store", url.replace("&replicated=true", ""), status=1)
        assert "add &replicated=true" in unreplicated
        send(daemons[0], "total", 500)
        cluster.nodes[0].kill()
        assert api(daemons[1], "issues")["issues"][0]["reports"] == 500


def test_alerts_work_with_a_replica_down_and_the_replica_gets_its_tables_later(tmp_path, hook):  # noqa: F811
    (config := tmp_path / "config.toml").write_text(f'[[alerts]]\nwebhook = "{hook.url}"')
    with Cluster(tmp_path, 1, 3) as cluster:
        (late_node := cluster.nodes[0]).kill()
        with daemons_on(cluster.url(), tmp_path, "--config", config) as daemons:
            send(daemons[0], "total", 50)
            assert hook.events(1) == [("new", "total")]
            late_node.start()
            eventually(lambda: ["treefall"] in late_node.query("SHOW DATABASES"))
            eventually(
                lambda: ["treefall_schema_1"] in late_node.query("SHOW TABLES FROM treefall")
            )
            for daemon in daemons * 3:
                assert api(daemon, "issues")["issues"][0]["reports"] == 50


def test_a_daemon_that_lost_a_shard_is_unavailable_and_rejects_no_token(tmp_path):
    with (
        Cluster(tmp_path) as cluster,
        daemons_on(cluster.url(), tmp_path, "--admin-token", "a" * 40) as (daemon, _),
    ):
        cluster.nodes[1].kill()
        assert fetch(daemon, "/api/v1/issues", Authorization="Bearer " + "b" * 40).status == 503
        page = fetch(daemon, "/metrics", Authorization="Bearer " + "a" * 40).body
        assert "queue_depth" in page and "dropped" not in page and "database_bytes" not in page
        eventually(lambda: fetch(daemon, "/readyz").status == 503)
        assert fetch(daemon, "/healthz").status == 200
        cluster.nodes[1].start()
        eventually(lambda: fetch(daemon, "/readyz").status == 200)


def test_adding_a_shard_keeps_reports_counts_and_status(tmp_path):
    reports = [report() for _ in range(200)]
    with Cluster(tmp_path, 1) as cluster, daemons_on(cluster.url(), tmp_path) as (daemon, other):
        with Client(daemon.address) as client:
            client.ingest(*reports)
        change(daemon, "ignore", issue_of(daemon, "total")["id"])
        eventually(lambda: cluster.nodes[0].query("SELECT 1 FROM treefall.counts LIMIT 1"))
        daemon.stop()
        other.stop()
        cluster.add_shard(tmp_path / "added")
        daemon.start("--store", cluster.url())
        with Client(daemon.address) as client:
            assert set(outcomes(client.ingest(*reports))) == {DUPLICATE}
            client.ingest(*(report() for _ in range(200)))
            assert len(client.ids()) == 400
        count = "SELECT count() FROM treefall.reports_local WHERE notEmpty(body)"
        assert 50 < int(cluster.nodes[1].query(count)[0][0]) < 150
        daemon.restart("--store", cluster.url(), "--max-age", "2s")
        host = Host(tmp_path, daemon.address)
        eventually(lambda: len(host.stored_ids()) == 2)
        (issue,) = api(daemon, "issues", query="is:all")["issues"]
        assert (issue["status"], issue["reports"]) == ("ignored", 400)
        assert len(host.reports()) == 2


def test_a_host_name_with_two_addresses_fails_over(tmp_path):
    """Uses `localhost`, the only name that has two addresses on any machine."""
    port = free_port()
    try:
        socket.create_server(("::1", port), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("loopback has no IPv6")
    addresses = [f"127.0.0.1:{port}", f"[::1]:{port}"]
    with (
        Cluster(tmp_path) as cluster,
        under_load(cluster, tmp_path, addresses, f"localhost:{port}") as (app, daemons),
    ):
        for victim in daemons:
            victim.process.kill()
            app.wait_for_delivery()
            victim.restart(*victim.flags)
