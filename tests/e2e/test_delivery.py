"""Delivery from the spool to the daemon: each report arrives once, even after an outage."""

import os
import shutil
import signal
import socket
from pathlib import Path

import pytest
import soak
from harness import eventually
from ports import free_address
from web import metric

CAPTURE = """
    import os, sys, treefall
    treefall.init({settings})
    for number in range({count}):
        try:
            raise ValueError(f"failure {{number}}" + " " * {padding})
        except ValueError:
            print(treefall.capture(), flush=True)
    {end}
"""


def capture(host, python, count=1, *, settings="", padding=0, end="", **options):
    program = CAPTURE.format(count=count, settings=settings, padding=padding, end=end)
    return host.run(python, program, **options)


def kill_courier(host):
    (courier,) = eventually(host.couriers)
    os.kill(courier, signal.SIGKILL)
    eventually(lambda: not host.couriers())


@pytest.mark.parametrize("its_courier", ["still trying", "killed"])
def test_what_waited_for_one_daemon_goes_to_a_list_that_has_it(
    host, daemon, any_python, its_courier
):
    dead = free_address()
    done = capture(host, any_python, 3, env={"TREEFALL_SERVER": dead})
    if its_courier == "killed":
        kill_courier(host)
    capture(host, any_python, 0, env={"TREEFALL_SERVER": f"{daemon.address},{dead}"})
    assert [report["id"] for report in host.wait_for(3)] == done.stdout.split()


def test_reports_captured_while_the_daemon_is_down_arrive_when_it_is_back(host, daemon, python):
    daemon.stop()
    done = capture(host, python, 3, end="assert not treefall.flush(0.2)")
    daemon.start()
    assert [report["id"] for report in host.wait_for(3)] == done.stdout.split()


def test_a_report_captured_just_before_sigkill_arrives(host, python):
    done = capture(host, python, end="os.kill(os.getpid(), 9)", status=-signal.SIGKILL)
    assert host.wait_for(1)[0]["id"] == done.stdout.strip()


def test_init_sends_what_an_earlier_run_left(host, daemon, any_python):
    daemon.stop()
    done = capture(host, any_python, 2, settings="release='old'")
    kill_courier(host)
    daemon.start()
    capture(host, any_python, 0, settings="release='new'")
    reports = host.wait_for(2)
    assert [(r["id"], r["release"]) for r in reports] == [(i, "old") for i in done.stdout.split()]


def test_a_spool_that_is_sent_twice_is_stored_once(host, daemon, any_python, tmp_path):
    daemon.stop()
    done = capture(host, any_python, 5)
    kill_courier(host)
    shutil.copytree(host.spool, tmp_path / "copy")
    daemon.start()
    end = "assert treefall.flush(60)"
    ids = done.stdout.split() + capture(host, any_python, end=end).stdout.split()
    kill_courier(host)
    shutil.copytree(tmp_path / "copy", host.spool, dirs_exist_ok=True)
    ids += capture(host, any_python, end=end).stdout.split()
    assert host.stored_ids() == sorted(ids)
    assert [issue["reports"] for issue in host.rows("issues", "--json")] == [7]


def test_a_damaged_record_is_the_only_one_lost(host, daemon, any_python):
    daemon.stop()
    capture(host, any_python, 3)
    kill_courier(host)
    (segment,) = host.spool.rglob("*.seg")
    segment.write_bytes(segment.read_bytes().replace(b"failure 1", b"failure X"))
    daemon.start()
    capture(host, any_python, 0)
    assert [report["message"] for report in host.wait_for(2)] == ["failure 0", "failure 2"]
    eventually(lambda: "1 report" in host.cli("issues").stderr)


def test_a_full_spool_drops_counts_and_delivers_the_count(host, daemon, any_python):
    daemon.stop()
    done = capture(host, any_python, 100, settings="max_spool_bytes=65536", padding=2000)
    ids = [line for line in done.stdout.split() if line != "None"]
    assert 10 < len(ids) < 40 and done.stderr.count("is full") == 1
    assert sum(path.stat().st_size for path in host.spool.rglob("*.seg")) <= 65536
    daemon.start()
    assert [report["id"] for report in host.wait_for(len(ids))] == ids
    assert f"{100 - len(ids)} reports" in host.cli("issues").stderr


def test_a_daemon_that_never_answers_holds_up_no_capture(host, any_python):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        end = "assert not treefall.flush(0.1)"
        done = capture(host, any_python, 50, end=end, env={"TREEFALL_SERVER": address})
    assert len(set(done.stdout.split())) == 50


def test_the_courier_is_alone_detached_and_ends_when_idle(host, any_python):
    token = {"TREEFALL_TOKEN": "tf-0123456789"}
    with open(host.folder / "inherited", "w") as inherited:
        for _ in range(2):
            end = "assert treefall.flush(60)"
            capture(host, any_python, end=end, env=token, pass_fds=[inherited.fileno()])
    (courier,) = host.couriers()
    process = Path(f"/proc/{courier}")
    assert os.getsid(courier) != os.getsid(0) and os.readlink(process / "cwd") == "/"
    assert not any("inherited" in os.readlink(fd) for fd in (process / "fd").iterdir())
    files = [process / "cmdline", *(path for path in host.spool.rglob("*") if path.is_file())]
    assert not any(b"0123456789" in path.read_bytes() for path in files)
    assert all(path.stat().st_mode & 0o077 == 0 for path in host.spool.iterdir())
    eventually(lambda: not host.couriers())
    assert list(host.spool.rglob("*.seg")) == []


def test_a_process_goes_on_after_its_courier_has_ended_and_its_spool_is_deleted(host, any_python):
    host.run(
        any_python,
        """
        import os, shutil, time, treefall
        treefall.init()
        for number in range(2):
            assert treefall.capture(ValueError(number)) and treefall.flush(60)
            shutil.rmtree(os.environ["TREEFALL_SPOOL"])
            time.sleep(0.3)
        """,
    )
    assert len(host.reports()) == 2
    eventually(lambda: not host.couriers())


def test_the_spool_is_in_the_state_folder_by_default(host, any_python):
    env = {"TREEFALL_SPOOL": "", "XDG_STATE_HOME": str(host.spool)}
    capture(host, any_python, end="assert treefall.flush(60)", env=env)
    assert len(list(host.spool.glob("treefall/*/control"))) == 1


def test_kills_at_random_moments_of_a_storm_lose_and_double_nothing(tmp_path):
    _, reports = soak.run(tmp_path, kills=12, seed=1)
    assert reports["stored"] > 0


def test_a_torn_record_is_the_only_one_lost(host, daemon, any_python):
    daemon.stop()
    capture(host, any_python, 3)
    kill_courier(host)
    (segment,) = host.spool.rglob("*.seg")
    os.truncate(segment, segment.read_bytes().index(b"failure 2"))
    daemon.start()
    capture(host, any_python, 0)
    assert [report["message"] for report in host.wait_for(2)] == ["failure 0", "failure 1"]


def test_a_report_refused_as_invalid_is_sent_once(host, daemon, any_python):
    daemon.restart("--max-message-bytes", "100")
    capture(host, any_python, padding=1000, end="assert not treefall.flush(60)")
    capture(host, any_python, end="assert treefall.flush(60)")
    assert len(host.reports()) == 1
    assert metric(daemon, 'reports_refused_total{reason="invalid"}') == 1


def test_a_spool_that_others_could_read_is_made_private(host, any_python):
    capture(host, any_python, end="assert treefall.flush(60)")
    (folder,) = host.spool.iterdir()
    folder.chmod(0o755)
    capture(host, any_python, end="assert treefall.flush(60)")
    assert {path.stat().st_mode & 0o077 for path in host.spool.rglob("*")} == {0}
