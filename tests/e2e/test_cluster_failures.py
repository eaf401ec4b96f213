"""Daemons, replicas and shards are killed in a storm, and a shard is added."""

import contextlib
import json
import shutil
import socket
import subprocess
import sys

import pytest
import soak
from cluster import Cluster, daemons_on
from harness import PATIENCE, Host, eventually
from ports import free_port
from protocol_client import DUPLICATE, Client, outcomes, report
from test_alerts import hook  # noqa: F401
from test_daemon import refusal
from web import api, change, fetch, issue_of, send


class Storm:
    """An application that fails without end, on a host that knows both daemons."""

    def __init__(self, folder, server):
        self.host = Host(folder, server)
        program = self.host.write("storm.py", soak.STORM)
        self.process = subprocess.Popen(
            [sys.executable, program], env=self.host.env, cwd=self.host.folder
        )

    def noted(self):
        path = self.host.folder / "ids"
        return path.stat().st_size // 33 if path.exists() else 0

    def stored(self):
        done = self.host.cli("stats", "--by", "release", "--json", status=None)
        return sum(json.loads(line)["reports"] for line in done.stdout.splitlines())

    def goes_on(self):
        """Returns once reports that are made from now on have been stored."""
        before = self.noted()
        eventually(lambda: self.stored() > before + 100)

    def piles_up(self):
        before = self.noted()
        eventually(lambda: self.noted() > before + 2000)

    def check(self):
        self.close()
        soak.check_each_is_stored_once(self.host, unnoted=1)

    def close(self):
        self.process.kill()
        self.process.wait(PATIENCE)


@contextlib.contextmanager
def storm_on(cluster, folder, addresses=(None, None), name=None):
    with daemons_on(cluster.url(), folder, addresses=addresses) as daemons:
        storm = Storm(folder, name or ",".join(daemon.address for daemon in daemons))
        try:
            storm.goes_on()
            yield storm, daemons
            storm.check()
        finally:
            storm.close()
            shutil.rmtree(storm.host.spool, ignore_errors=True)


def test_a_courier_goes_to_the_other_daemon_when_its_own_is_killed(tmp_path):
    with Cluster(tmp_path) as cluster, storm_on(cluster, tmp_path) as (storm, daemons):
        for victim in daemons * 2:
            victim.process.kill()
            storm.goes_on()
            victim.restart(*victim.flags)


def test_with_a_shard_down_spools_hold_and_no_query_answers_in_part(tmp_path):
    with Cluster(tmp_path) as cluster, storm_on(cluster, tmp_path) as (storm, daemons):
        for node in cluster.nodes:
            node.kill()
            for command in (["issues"], ["stats", "--by", "host"], ["reports"]):
                done = storm.host.cli(*command, status=1)
                assert done.stdout == "" and "ClickHouse" in done.stderr
            assert "a shard is down" in api(daemons[0], "overview", status=503)["error"]
            storm.piles_up()
            node.start()
            storm.goes_on()


@pytest.mark.parametrize(("shards", "replicas"), [(1, 3), (2, 2)])
def test_a_replica_is_killed(tmp_path, shards, replicas):
    with (
        Cluster(tmp_path, shards, replicas) as cluster,
        storm_on(cluster, tmp_path) as (storm, daemons),
    ):
        for node in (cluster.nodes[0], cluster.nodes[-1]):
            node.kill()
            if replicas > 2:
                storm.goes_on()
            else:
                # One of two is no quorum, but it has all that was acknowledged.
                eventually(storm.stored)
                storm.piles_up()
            daemons[0].restart(*daemons[0].flags)
            node.start()
            storm.goes_on()


def test_an_acknowledged_report_is_on_the_replica_that_is_left(tmp_path):
    with Cluster(tmp_path, 1, 2) as cluster, daemons_on(cluster.url(), tmp_path) as daemons:
        url = cluster.url("other")
        careless = refusal(tmp_path, "--store", url.replace("=main", "=careless"), status=1)
        assert "internal_replication" in careless
        plain = refusal(tmp_path, "--store", url.replace("&replicated=true", ""), status=1)
        assert "add &replicated=true" in plain
        send(daemons[0], "total", 500)
        cluster.nodes[0].kill()
        assert api(daemons[1], "issues")["issues"][0]["reports"] == 500


def test_with_a_replica_down_alerts_go_on_and_it_gets_its_tables_later(tmp_path, hook):  # noqa: F811
    (config := tmp_path / "config.toml").write_text(f'[[alerts]]\nwebhook = "{hook.url}"')
    with Cluster(tmp_path, 1, 3) as cluster:
        (late := cluster.nodes[0]).kill()
        with daemons_on(cluster.url(), tmp_path, "--config", config) as daemons:
            send(daemons[0], "total", 50)
            assert hook.events(1) == [("new", "total")]
            late.start()
            eventually(lambda: ["treefall"] in late.query("SHOW DATABASES"))
            eventually(lambda: ["treefall_schema_1"] in late.query("SHOW TABLES FROM treefall"))
            for daemon in daemons * 3:
                assert api(daemon, "issues")["issues"][0]["reports"] == 50


def test_a_daemon_that_is_cut_off_says_so_and_refuses_no_token(tmp_path):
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


def test_a_shard_is_added(tmp_path):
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


def test_a_name_with_two_daemons_outlives_either(tmp_path):
    """`localhost` is the one name that has two addresses on a machine of any kind."""
    port = free_port()
    try:
        socket.create_server(("::1", port), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("loopback has no IPv6")
    addresses = [f"127.0.0.1:{port}", f"[::1]:{port}"]
    with (
        Cluster(tmp_path) as cluster,
        storm_on(cluster, tmp_path, addresses, f"localhost:{port}") as (storm, daemons),
    ):
        for victim in daemons:
            victim.process.kill()
            storm.goes_on()
            victim.restart(*victim.flags)
