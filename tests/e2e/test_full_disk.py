"""Tests with a disk that is really full: a small tmpfs in a private mount namespace."""

import errno
import os
import subprocess
from pathlib import Path

import grpc
import pytest
from harness import Daemon, Host, eventually
from protocol_client import STORED, Client, outcomes
from test_retention import large_report
from test_sentry import EVENT, envelope, post

UNSHARE = ["unshare", "--user", "--map-root-user", "--mount"]
if subprocess.run(
    [*UNSHARE, "mount", "-t", "tmpfs", "none", "/dev/shm"], capture_output=True
).returncode:
    pytest.skip("this user may not mount a tmpfs in a namespace", allow_module_level=True)


def small_disk_wrapper(folder, size):
    """Returns a command prefix that mounts a tmpfs of `size` on `folder` for the command.

    The same tmpfs is mounted on /dev/shm, because the agent spools there as a last resort.
    """
    folder.mkdir()
    script = f'mount -t tmpfs -o size={size},mode=700 none "$0" && mount --bind "$0" /dev/shm'
    script += ' && exec "$@"'
    return [*UNSHARE, "sh", "-c", script, folder]


def fill(path):
    with pytest.raises(OSError) as caught, open(path, "wb", buffering=0) as ballast:
        while True:
            ballast.write(bytes(4096))
    assert caught.value.errno == errno.ENOSPC


def test_a_daemon_with_a_full_disk_refuses_reports_and_recovers(tmp_path, any_python):
    daemon = Daemon(tmp_path)
    daemon.start(wrapper=small_disk_wrapper(daemon.data, "32m"))
    host, acknowledged = Host(tmp_path, daemon.address), []
    ballast = Path(f"/proc/{daemon.process.pid}/root{daemon.data}/ballast")
    try:
        with Client(daemon.address) as client:
            assert outcomes(client.ingest(first := large_report())) == [STORED]
            fill(ballast)
            # SQLite's write-ahead log may have space allocated already, so some writes can succeed.
            with pytest.raises(grpc.RpcError) as caught:
                for _ in range(10_000):
                    assert outcomes(client.ingest(each := large_report())) == [STORED]
                    acknowledged.append(each["id"].hex())
        assert (
            caught.value.code() == grpc.StatusCode.UNAVAILABLE and "room" in caught.value.details()
        )
        acknowledged.append(first["id"].hex())
        post(daemon, envelope(("event", EVENT)), status=503)
        program = "import treefall; treefall.init(); print(treefall.capture(EOFError()))\n"
        program += "assert not treefall.flush(1)"
        spooled_id = host.run(any_python, program).stdout.strip()
        assert host.stored_ids() == sorted(acknowledged)
        assert "a backup needs" in host.cli("backup", "copy.db", status=1).stderr

        ballast.unlink()
        eventually(lambda: host.stored_ids() == sorted([*acknowledged, spooled_id]))
        assert (
            sum(issue["reports"] for issue in host.rows("issues", "--json"))
            == len(acknowledged) + 1
        )
    finally:
        assert daemon.stop() == 0


def test_an_agent_with_a_full_disk_counts_dropped_reports_and_recovers(host, tmp_path, any_python):
    program = """
        import os, time, treefall
        treefall.init()
        def capture():
            text = os.urandom(4000).hex()
            return treefall.capture(ValueError(text), fingerprint=text[:16])
        ids = [capture()]
        ballast = os.environ["TMPDIR"] + "/ballast"
        try:
            with open(ballast, "wb", buffering=0) as file:
                while True:
                    file.write(bytes(4096))
        except OSError:
            pass
        while ids[-1]:
            ids += [capture() for _ in range(50)]
        os.unlink(ballast)
        while not ids[-1]:
            time.sleep(0.05)
            ids.append(capture())
        assert not treefall.flush(60) and treefall.flush(60)
        print(*ids)
    """
    disk = tmp_path / "disk"
    env = dict.fromkeys(["TREEFALL_SPOOL", "XDG_STATE_HOME", "TMPDIR"], str(disk))
    done = host.call(
        *small_disk_wrapper(disk, "1m"), any_python, host.write("app.py", program), env=env
    )
    ids = done.stdout.split()
    assert host.stored_ids() == sorted(each for each in ids if each != "None")
    assert done.stderr.count(os.strerror(errno.ENOSPC)) == 1
    eventually(lambda: f"{ids.count('None')} report" in host.cli("issues").stderr)
