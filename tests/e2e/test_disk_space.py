"""The daemon keeps within a small volume, and can free space on a full one."""

import gzip
import subprocess
import sys
from pathlib import Path

import grpc
import pytest
from harness import Daemon, Host, eventually
from protocol_client import Client
from test_full_disk import fill, small_disk_wrapper
from test_retention import MIB, flood
from web import fetch, send


@pytest.fixture
def volume(tmp_path):
    """A tmpfs of 16 MiB that outlives the daemons on it: its namespace's process, and its path."""
    mount = tmp_path / "volume"
    command = [*small_disk_wrapper(mount, "16m"), "sh", "-c", "echo; read line"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        yield holder.pid, mount


@pytest.fixture
def daemon(tmp_path, volume):
    """A daemon on the volume, not yet started. `outside` is its data folder for this process."""
    pid, mount = volume

    class OnVolume(Daemon):
        enter = ("nsenter", f"--target={pid}", "--user", "--mount", "--preserve-credentials")
        outside = Path(f"/proc/{pid}/root{mount}/data")

        def start(self, *flags):
            return super().start(*flags, wrapper=self.enter)

    running = OnVolume(tmp_path)
    running.data = mount / "data"
    yield running
    running.stop()


def readiness(daemon):
    response = fetch(daemon, "/readyz")
    return response.body.strip() if response.status != 200 else None


def flood_until_refused(daemon, **fields):
    """Returns how many reports were acknowledged, and the reason for the refusal."""
    stored = 0
    with Client(daemon.address) as client, pytest.raises(grpc.RpcError) as caught:
        while stored < 20_000:
            stored += len(flood(client, 200, **fields))
    assert caught.value.code() == grpc.StatusCode.UNAVAILABLE
    return stored, caught.value.details()


def total(host, *flags):
    return sum(issue["reports"] for issue in host.rows("issues", "--json", *flags))


def test_the_default_cap_fits_the_volume(daemon, tmp_path):
    host = Host(tmp_path, daemon.start().address)
    send(daemon, "rare", 50, project="quiet")
    with Client(daemon.address) as client:
        for _ in range(8):
            flood(client, 800)
            eventually(lambda: (daemon.outside / "treefall.db").stat().st_size < 6 * MIB)
    assert (total(host), len(host.stored_ids("--project", "quiet"))) == (6400, 50)
    assert readiness(daemon) is None and "max-disk-bytes is 5 MiB" in daemon.log.read_text()
    host.cli("backup", "copy.db")


@pytest.mark.parametrize("remedy", ["lower cap", "delete"])
def test_a_full_volume_fails_readiness_and_space_can_still_be_freed(daemon, tmp_path, remedy):
    host = Host(tmp_path, daemon.start("--max-disk-bytes", "1GiB").address)
    assert "the volume has room for only" in daemon.log.read_text()
    send(daemon, "rare", 50, project="quiet")
    stored, reason = flood_until_refused(daemon, project="noisy")
    assert "is full" in reason
    eventually(lambda: "volume is full" in (readiness(daemon) or ""))
    # Another program takes the rest.
    fill(daemon.outside.parent / "ballast")
    assert fetch(daemon, "/healthz").status == 200 and total(host, "--project", "noisy") == stored

    if remedy == "delete":
        host.cli("project", "delete", "noisy", "--yes")
    else:
        daemon.stop()
        fill(daemon.outside.parent / "more ballast")
        daemon.start("--max-disk-bytes", "3MiB")
    eventually(lambda: (daemon.outside / "treefall.db").stat().st_size < 3 * MIB)
    eventually(lambda: readiness(daemon) is None)
    send(daemon, "rare", project="quiet")
    assert len(host.stored_ids("--project", "quiet")) == 51
    assert total(host, "--all-projects") == 51 + (0 if remedy == "delete" else stored)


def test_an_upgrade_on_a_full_volume_uses_the_space_of_the_old_log(daemon, tmp_path):
    daemon.outside.mkdir()
    fixture = Path(__file__).parent / "formats/database-3/treefall.db.gz"
    (daemon.outside / "treefall.db").write_bytes(gzip.decompress(fixture.read_bytes()))
    killed_daemon = """if True:
        import os, sqlite3, sys
        database = sqlite3.connect(sys.argv[1])
        database.executescript("PRAGMA journal_mode = WAL;" + "PRAGMA user_version = 3;" * 500)
        os._exit(0)
    """
    command = [*daemon.enter, sys.executable, "-c", killed_daemon, daemon.data / "treefall.db"]
    subprocess.run(command, check=True)
    fill(daemon.outside.parent / "ballast")
    host = Host(tmp_path, daemon.start("--max-age", "none").address)
    assert "18f2cece981f6ab9797dbabdbdb673e2" in host.stored_ids()


def test_a_reader_that_keeps_its_snapshot_cannot_make_the_log_fill_the_volume(daemon):
    daemon.start()
    send(daemon, "first")
    program = "import sqlite3, sys; reader = sqlite3.connect(sys.argv[1]); reader.execute('BEGIN')"
    program += "; print(reader.execute('SELECT 1 FROM reports').fetchall(), flush=True); input()"
    command = [*daemon.enter, sys.executable, "-c", program, daemon.data / "treefall.db"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader:
        assert reader.stdout.readline() == b"[(1,)]\n"
        assert "a reader keeps an old snapshot" in flood_until_refused(daemon)[1]
        assert (daemon.outside / "treefall.db-wal").stat().st_size < 8 * MIB
        eventually(lambda: "write-ahead log" in (readiness(daemon) or ""))
        reader.communicate(b"\n")
    eventually(lambda: readiness(daemon) is None)
    send(daemon, "last")
    eventually(lambda: (daemon.outside / "treefall.db-wal").stat().st_size < 4 * MIB)
