"""A test's port is one that nothing else takes while its server restarts."""

from harness import Daemon, Host
from ports import POOL, free_port, share_of


def port_of(address):
    return int(address.rpartition(":")[2])


def test_the_kernel_gives_a_daemons_ports_to_no_one(daemon):
    assert port_of(daemon.address) in POOL and port_of(daemon.http) in POOL


def test_no_port_is_given_twice():
    assert sorted(port for worker in range(7) for port in share_of(worker, 7)) == list(POOL)
    assert len({free_port() for _ in range(50)}) == 50


def test_a_daemon_given_port_0_says_which_it_took(tmp_path):
    daemon = Daemon(tmp_path, "127.0.0.1:0").start("--http", "127.0.0.1:0")
    try:
        host = Host(tmp_path, daemon.address)
        assert host.rows("issues", "--json") == []
        host.call("treefalld", "--probe", "--http", daemon.http)
    finally:
        daemon.stop()
