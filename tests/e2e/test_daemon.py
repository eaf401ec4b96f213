"""treefalld as a process: starting, stopping, dying, and its settings."""

import contextlib
import http.client
import re
import resource
import socket
import sqlite3
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from harness import BUILD, ROOT, TIMEOUT, Daemon, eventually
from protocol_client import INVALID, STORED, Client, outcomes, report
from web import fetch

FREE_PORTS = ("--grpc", "127.0.0.1:0", "--http", "127.0.0.1:0")


@pytest.fixture
def idle(tmp_path):
    """A daemon that the test starts."""
    daemon = Daemon(tmp_path)
    yield daemon
    daemon.stop()


def refusal(folder, *flags, status):
    """Returns the error of a daemon that does not start. A later flag wins over an earlier one."""
    command = [BUILD / "bin/treefalld", "--data", folder / "other", *FREE_PORTS, *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert (done.returncode, done.stdout) == (status, ""), done.stderr
    return done.stderr


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize(("stop", "status"), [("kill", -9), ("terminate", 0)])
def test_what_was_acknowledged_in_a_storm_outlives_the_daemon(daemon, stop, status):
    acknowledged, unanswered = [], []

    def send(client):
        for _ in range(2000):
            reports = [report() for _ in range(10)]
            try:
                assert outcomes(client.ingest(*reports)) == [STORED] * 10
            except grpc.RpcError:
                unanswered.extend(reports)
                return
            acknowledged.extend(sent["id"] for sent in reports)

    with Client(daemon.address) as client, ThreadPoolExecutor(4) as pool:
        senders = [pool.submit(send, client) for _ in range(4)]
        eventually(lambda: len(acknowledged) >= 500)
        getattr(daemon.process, stop)()
        assert daemon.process.wait(TIMEOUT) == status
        for sender in senders:
            sender.result()

    daemon.stop()
    with Client(daemon.start().address) as client:
        assert set(acknowledged) <= set(client.ids())
        client.ingest(*unanswered)
        expected = acknowledged + [sent["id"] for sent in unanswered]
        assert sorted(client.ids()) == sorted(expected)
        assert client.call("ListIssues").issues[0].reports == len(expected)


def test_sigterm_leaves_one_whole_file_though_clients_stay_connected(daemon):
    with Client(daemon.address) as client, socket.create_connection(daemon.http.split(":")):
        client.ingest(report())
        daemon.process.terminate()
        assert daemon.process.stdout.read() == b""
        assert daemon.process.wait(TIMEOUT) == 0
    assert [path.name for path in daemon.data.glob("treefall.db*")] == ["treefall.db"]
    with contextlib.closing(sqlite3.connect(daemon.data / "treefall.db")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert database.execute("SELECT count(*) FROM reports").fetchall() == [(1,)]


def test_a_full_disk_acknowledges_nothing_and_needs_no_restart(daemon):
    kept, waiting = report(), report(frames=3)
    with Client(daemon.address) as client:
        client.ingest(kept)
        pid = daemon.process.pid
        before = resource.prlimit(pid, resource.RLIMIT_FSIZE)
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (4096, before[1]))
        for _ in range(3):
            with pytest.raises(grpc.RpcError) as caught:
                client.ingest(waiting)
            assert caught.value.code() == grpc.StatusCode.UNAVAILABLE
        assert client.ids() == [kept["id"]]

        resource.prlimit(pid, resource.RLIMIT_FSIZE, before)
        assert outcomes(client.ingest(waiting)) == [STORED]
        assert len(client.get(waiting).stacks[0].frames) == 3
    assert daemon.log.read_text().count("cannot store reports") == 1


def test_http_answers_beside_idle_and_broken_connections(daemon):
    address = daemon.http.split(":")
    with contextlib.ExitStack() as stack:
        for _ in range(200):
            stack.enter_context(socket.create_connection(address)).sendall(b"GET /hea")
        broken = stack.enter_context(socket.create_connection(address, TIMEOUT))
        broken.sendall(b"\x00 is no request\r\n\r\n")
        assert broken.recv(100).startswith(b"HTTP/1.1 400")

        connection = http.client.HTTPConnection(daemon.http, timeout=TIMEOUT)
        stack.callback(connection.close)
        for method, path, expected in [
            ("HEAD", "/healthz", (200, b"")),
            ("GET", "/healthz?probe=1", (200, b"ok\n")),
            ("GET", "/readyz", (200, b"ok\n")),
            ("POST", "/healthz", (405, b"use GET\n")),
            ("GET", "/<script>", (404, b"not found\n")),
        ]:
            connection.request(method, path)
            answer = connection.getresponse()
            assert (answer.status, answer.read()) == expected


@pytest.mark.parametrize("exists", [False, True])
def test_the_data_folder_is_private(idle, exists):
    if exists:
        idle.data.mkdir(0o755)
    idle.start()
    assert mode(idle.data) == 0o700
    assert {mode(path) for path in idle.data.iterdir()} == {0o600}
    assert "warning" not in idle.log.read_text()


@pytest.mark.parametrize(
    ("variable", "below"), [("XDG_DATA_HOME", "treefall"), ("HOME", ".local/share/treefall")]
)
def test_the_default_data_folder_follows_xdg(tmp_path, variable, below):
    command = [BUILD / "bin/treefalld", *FREE_PORTS]
    with subprocess.Popen(command, env={variable: tmp_path}, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.terminate()
    assert (tmp_path / below / "treefall.db").exists()


def test_a_data_folder_in_use_names_its_daemon(daemon, tmp_path):
    error = refusal(tmp_path, "--data", daemon.data, status=1)
    assert f"{daemon.data} is in use by another treefalld (process {daemon.process.pid})" in error


@pytest.mark.parametrize("flag", ["--grpc", "--http"])
def test_a_port_that_is_taken_names_its_flag(daemon, tmp_path, flag):
    for address in (daemon.address, daemon.http):
        (line,) = refusal(tmp_path, flag, address, status=1).splitlines()
        assert address in line and "the port is taken" in line and line.endswith(flag)


def test_a_path_that_cannot_be_used_is_named(tmp_path):
    file = tmp_path / "notes.txt"
    file.write_text("These are notes, and no database.\n" * 9)
    assert f"cannot use the data folder {file}" in refusal(tmp_path, "--data", file, status=1)
    assert f"{file}: file is not a" in refusal(tmp_path, "--store", f"sqlite:{file}", status=1)
    assert "folder exists" in refusal(tmp_path, "--store", f"sqlite:{tmp_path}/no/db", status=1)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--verbose"], "--verbose"),
        (["--grpc", "7411"], "--grpc: '7411' is no address"),
        (["--http", "127.0.0.1:70000"], "--http: '127.0.0.1:70000' is no address"),
        (["--store", "postgres://me:secret@127.0.0.1/db"], "'postgres' is no kind of store"),
        (["--store", "sqlite:"], "is no path"),
        (["--max-frames", "0"], "--max-frames: '0' is no count"),
        (["--max-request-bytes", "2GiB"], "is no size"),
        (["--max-age", "90"], "is no span of time"),
        (["--max-disk-bytes", "10"], "is no size here"),
        (["--quota", "100/10s"], "is no quota"),
        (["--admin-token", "secret"], "16 to 1,024"),
        (["--tls-cert", "/dev/null"], "a certificate in PEM"),
        (["--alerts", "[{webhok = 'x'}]"], "--alerts:1: webhok is no key"),
        (["--log-level", "loud"], "is no level"),
        (["--config", "absent.toml"], "cannot read absent.toml"),
        (["--config", "."], "cannot read ."),
    ],
)
def test_a_wrong_call_exits_2_and_makes_nothing(tmp_path, flags, expected):
    error = refusal(tmp_path, *flags, status=2)
    assert expected in error and "secret" not in error
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (b"\nmax-frame = 5", ":2: unknown key 'max-frame'"),
        (b"[limits]\nmax-frames = 5", ":1: unknown key 'limits'"),
        (b"max-frames = 1.5", ":1: max-frames must be"),
        (b"max-frames = -1", ":1: max-frames: '-1' is no count"),
        (b"max-frames = 1\nmax_frames = 2", "max-frames is set twice"),
        (b"\n\nlog-level = info", ":3: "),
        ("max-frames = 5".encode("utf-16"), "save it as UTF-8"),
        ("# caf\xe9\nmax-frames = 5".encode("latin-1"), "UTF-8"),
    ],
)
def test_a_wrong_config_file_names_the_place(tmp_path, text, expected):
    (tmp_path / "treefalld.toml").write_bytes(text)
    assert expected in refusal(tmp_path, "--config", tmp_path / "treefalld.toml", status=2)


def test_the_config_file_sets_what_no_flag_does(idle, tmp_path):
    config = tmp_path / "treefalld.toml"
    text = f"""
        store = "sqlite:{tmp_path}/elsewhere.db"
        max_frames = 2
        max-message-bytes = 1
        max-local-bytes = "1 KiB"
    """
    config.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    idle.start("--max-message-bytes", "1MiB", "--config", config)
    with Client(idle.address) as client:
        answer = client.ingest(report(b"x" * 500_000, frames=2), report(frames=3))
    assert outcomes(answer) == [STORED, INVALID]
    assert "max-frames of 2" in answer.results[1].reason
    assert "refused 1 of 2 reports" in idle.log.read_text()
    assert (tmp_path / "elsewhere.db").exists() and not (idle.data / "treefall.db").exists()


def test_the_default_limits_are_the_documented_ones(daemon):
    mark = 64
    with Client(daemon.address) as client:
        answer = client.ingest(
            report(b"x" * (65536 + mark), frames=10_000),
            report(exceptions=[{"type": b"E"}] * 100_000),
            report(b"x" * (65536 + mark + 1)),
            report(frames=10_001),
            report(exceptions=[{"type": b"E"}] * 100_001),
        )
    assert outcomes(answer) == [STORED, STORED, INVALID, INVALID, INVALID]


def test_beyond_loopback_it_needs_a_token_or_insecure(daemon, tmp_path):
    # The taken port ends each start before anything listens on the other address.
    exposed = ("--grpc", daemon.address, "--http", "0.0.0.0:0")
    error = refusal(tmp_path, *exposed, status=1)
    for way in ("treefall token create --role admin", "TREEFALLD_ADMIN_TOKEN", "--insecure"):
        assert way in error
    log = refusal(tmp_path, *exposed, "--insecure", status=1)
    assert "no access control" in log and "the port is taken" in log
    log = refusal(tmp_path, *exposed, "--admin-token", "x" * 20, status=1)
    assert "beyond loopback with no TLS" in log and "the port is taken" in log


def test_every_setting_is_a_flag_a_variable_a_key_and_documented(tmp_path):
    text = subprocess.check_output([BUILD / "bin/treefalld", "--help"], text=True)
    actions = {"version", "probe", "config", "migrate-from", "check", "salvage"}
    names = set(re.findall(r"^  --([a-z-]+)", text, re.M)) - actions
    assert len(names) > 25
    manual, config = (ROOT / "docs/reference/daemon.md").read_text(), tmp_path / "treefalld.toml"

    def error(*flags, **env):
        done = subprocess.run(
            [BUILD / "bin/treefalld", *flags], env=env, capture_output=True, text=True
        )
        assert done.returncode == 2
        return done.stderr

    for name in names:
        assert f"`--{name}`" in manual
        # Any text will do for these, so only the next test can see them read.
        if name in ("data", "allow-hosts", "clickhouse-user", "clickhouse-password"):
            continue
        if name.endswith("secrets"):
            continue
        variable = "TREEFALLD_" + name.upper().replace("-", "_")
        assert error(**{variable: "?"}).startswith(f"treefalld: {variable}:")
        config.write_text(f'{name} = "?"')
        assert error(TREEFALLD_CONFIG=config).startswith(f"treefalld: {config}:1: ")
        assert "unknown key" not in error("--config", config)


def test_a_flag_wins_over_a_variable_and_that_over_the_file(idle, tmp_path):
    config = tmp_path / "treefalld.toml"
    config.write_text("max-frames = 1\nmax-exceptions = 1\nmax-message-bytes = 1\ninsecure = false")
    env = {
        "TREEFALLD_MAX_FRAMES": "2",
        "TREEFALLD_MAX_EXCEPTIONS": "2",
        "TREEFALLD_MAX_AGES": "1d",
        "TREEFALLD_ALLOW_HOSTS": "crashes.test",
        "TREEFALLD_CONFIG": str(config),
    }
    idle.start("--max-frames", "3", env=env)
    with Client(idle.address) as client:
        answer = client.ingest(
            report(frames=4), report(exceptions=[{"type": b"E"}] * 3), report(b"x" * 99)
        )
    for result, limit in zip(
        answer.results, ("max-frames of 3", "max-exceptions of 2", "max-message-bytes of 1")
    ):
        assert limit in result.reason
    assert fetch(idle, "/", host="crashes.test").status == 200
    assert "'TREEFALLD_MAX_AGES' is no setting" in idle.log.read_text()


def test_the_sample_config_has_every_setting_and_is_accepted(idle, tmp_path):
    sample = (ROOT / "packaging/treefalld.toml").read_text()
    text = subprocess.check_output([BUILD / "bin/treefalld", "--help"], text=True)
    for name, default in re.findall(
        r"^  --([a-z-]+)(?:(?!^  --).)*?\(default: (\w+)\)", text, re.M | re.S
    ):
        assert re.search(rf'^# {name} = "?{default}"?$', sample, re.M), name
    idle.start("--config", ROOT / "packaging/treefalld.toml")


def test_the_probe_tells_whether_the_daemon_is_up(daemon):
    command = [BUILD / "bin/treefalld", "--probe", "--http", daemon.http]
    assert subprocess.run(command).returncode == 0
    daemon.stop()
    assert subprocess.run(command, capture_output=True).returncode == 1
