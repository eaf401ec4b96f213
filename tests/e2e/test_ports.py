"""Tests ports.py, which keeps a test's port free while the test's server restarts."""

from harness import Daemon, Host
from ports import POOL, free_port, ports_for_worker


def port_of(address):
    return int(address.rpartition(":")[2])


def test_a_daemons_ports_come_from_the_pool(daemon):
    assert port_of(daemon.address) in POOL and port_of(daemon.http) in POOL


def test_no_port_is_allocated_twice():
    assert sorted(port for worker in range(7) for port in ports_for_worker(worker, 7)) == list(POOL)
    assert len({free_port() for _ in range(50)}) == 50


def test_a_daemon_given_port_0_prints_the_port_it_bound(tmp_path):
    daemon = Daemon(tmp_path, "127.0.0.1:0").start("--http", "127.0.0.1:0")
    try:
        host = Host(tmp_path, daemon.address)
        assert host.rows("issues", "--json") == []
        host.call("treefalld", "--probe", "--http", daemon.http)
    finally:
        daemon.stop()
