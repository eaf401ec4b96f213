"""A flood of one failure is counted exactly, and never keeps another program's error out."""

import os
import signal
import subprocess

import pytest
from harness import TIMEOUT, eventually
from test_cpp_agent import PROGRAM as CPP_PROGRAM
from test_delivery import kill_courier
from test_formats import connect

SPOOL_BYTES = 2 << 20
# Prints the id of each report that is kept.
FLOOD = """
    import sys, treefall, uuid
    treefall.init()
    for number in range(int(sys.argv[1])):
        text = f"order {number} of user {uuid.uuid4()} failed"
        try:
            raise KeyError(text)
        except KeyError:
            kept = treefall.capture_message(text) if "message" in sys.argv else treefall.capture()
        if kept:
            print(kept)
    if "wait" in sys.argv:
        print(treefall.flush(0.1), flush=True)
        input()
        print(treefall.flush(100), flush=True)
"""
RARE = """
    import treefall
    treefall.init()
    try:
        open("/absent")
    except OSError:
        print(treefall.capture())
"""


@pytest.fixture
def host(host):
    host.env["TREEFALL_MAX_SPOOL_BYTES"] = str(SPOOL_BYTES)
    return host


def flood(host, python, *arguments, **options):
    return host.call(python, host.write("flood.py", FLOOD), *map(str, arguments), **options)


def counts(host):
    return sorted(issue["reports"] for issue in host.rows("issues", "--json"))


def spooled_bytes(host):
    return sum(path.stat().st_size for path in host.spool.glob("*/*") if path.suffix != ".log")


def await_counts(host, *expected):
    """Waits until the spool is delivered, so that a count that was doubled would show."""
    eventually(lambda: sum(counts(host)) >= sum(expected))
    eventually(lambda: not list(host.spool.rglob("*.seg")))
    assert counts(host) == list(expected)
    assert "dropped" not in host.cli("issues").stderr


@pytest.mark.parametrize(
    "kind",
    ["exception", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("message", "c++"))],
)
def test_another_programs_error_arrives_first_and_the_flood_is_counted(
    host, daemon, any_python, kind
):
    daemon.stop()
    if kind == "c++":
        kept = sum(int(host.call(CPP_PROGRAM, "flood", "20000").stdout) for _ in range(3))
    else:
        done = flood(host, any_python, 60_000, kind)
        kept = len(done.stdout.split())
        assert done.stderr.count("repeats are counted") == 1
    rare = host.run(any_python, RARE).stdout.strip()
    assert 100 < kept < 20_000 and spooled_bytes(host) <= SPOOL_BYTES
    daemon.start()
    await_counts(host, 1, 60_000)
    with connect(daemon) as database:
        rows = database.execute("SELECT received, lower(hex(id)) FROM reports ORDER BY 1")
        first, *others = rows
    assert first[1] == rare and first[0] < others[0][0] and len(others) == kept
    assert kind == "c++" or {id for _, id in others} == set(done.stdout.split())


def test_short_processes_share_one_count(host, daemon, any_python):
    daemon.stop()
    host.env["TREEFALL_MAX_SPOOL_BYTES"] = str(128 << 10)
    kept = [flood(host, any_python, 3).stdout.split() for _ in range(60)]
    assert kept[0] and kept[-1] == []
    assert len(host.run(any_python, RARE).stdout.strip()) == 32
    daemon.start()
    await_counts(host, 1, 180)


@pytest.mark.slow
def test_a_program_that_keeps_crashing_leaves_room_for_others(host, daemon, any_python):
    daemon.stop()
    host.env["TREEFALL_MAX_SPOOL_BYTES"] = str(128 << 10)
    for _ in range(25):
        host.call(CPP_PROGRAM, "terminate", status=-signal.SIGABRT)
    assert len(host.run(any_python, RARE).stdout.strip()) == 32
    daemon.start()
    await_counts(host, 1, 25)
    assert len(host.stored_ids()) < 25


def test_a_count_outlives_its_program_and_couriers_and_flush_waits_for_it(host, daemon, any_python):
    daemon.stop()
    command = [any_python, host.write("flood.py", FLOOD), "10000", "wait"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=host.env, text=True, **pipes) as killed:
        assert "False\n" in killed.stdout
        killed.kill()
    kill_courier(host)
    with subprocess.Popen(command, env=host.env, text=True, **pipes) as waiting:
        assert "False\n" in waiting.stdout
        (courier,) = eventually(host.couriers)
        daemon.start()
        waiting.stdin.write("\n")
        waiting.stdin.flush()
        eventually(lambda: counts(host))
        os.kill(courier, signal.SIGKILL)
        assert waiting.stdout.readline() == "True\n"
        assert counts(host)[0] > 10_000
        waiting.wait(TIMEOUT)
    await_counts(host, 20_000)


def test_under_a_quota_repeats_are_counted_and_another_error_arrives(host, daemon, any_python):
    daemon.restart("--quota", "10/h")
    kept = [id for _ in range(3) for id in flood(host, any_python, 20_000).stdout.split()]
    rare = host.run(any_python, RARE + "    treefall.flush(100)").stdout.strip()
    assert rare in host.stored_ids() and spooled_bytes(host) <= SPOOL_BYTES
    # Only the kept repeats wait for the quota.
    eventually(lambda: counts(host)[-1] >= 60_000 - len(kept))
    daemon.restart()
    await_counts(host, 1, 60_000)
    assert host.stored_ids() == sorted([rare, *kept])


def test_short_runs_of_one_job_share_their_sources(host, daemon, any_python):
    daemon.stop()
    filler = "".join(f"\n    VALUE_{number} = {number}" for number in range(10_000))
    ids = [host.run(any_python, RARE + filler).stdout.strip() for _ in range(20)]
    size = (host.folder / "app.py").stat().st_size
    assert size * 20 > SPOOL_BYTES and spooled_bytes(host) < 3 * size
    daemon.start()
    assert [report["id"] for report in host.wait_for(20)] == ids
    assert 'open("/absent")' in host.traceback(ids[-1])
    assert host.traceback(ids[-1]) == host.traceback(ids[0]) and counts(host) == [20]
    eventually(lambda: not list(host.spool.rglob("*.src")))


def test_a_full_spool_does_not_overflow_into_another_folder(host, daemon, any_python):
    daemon.stop()
    program = """
        import treefall
        treefall.init(max_spool_bytes=262144)
        def variant(number):
            return treefall.capture(ValueError(" " * 3000), fingerprint=[str(number)])
        number = 0
        while variant(number):
            number += 1
        for name in "ABC":
            assert treefall.capture(type(name, (Exception,), {})(" " * 6000))
            assert not variant(name)
    """
    host.run(any_python, program, env={"XDG_STATE_HOME": str(host.folder / "state")})
    assert not (host.folder / "state").exists()
