"""`treefall doctor`, on hosts that each have one real fault."""

import json
import shutil
import sys
from pathlib import Path

from harness import BUILD, Daemon, Host, eventually
from ports import free_address
from proxies import forward_proxy, nginx
from test_full_disk import UNSHARE, fill, small_disk_wrapper

# Runs a command under a seccomp filter that makes ptrace fail with EPERM.
DENY_PTRACE = """
    #include <errno.h>
    #include <linux/filter.h>
    #include <linux/seccomp.h>
    #include <sys/prctl.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    int main(int argc, char** argv) {
      struct sock_filter code[] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
                                   BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_ptrace, 0, 1),
                                   BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
                                   BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)};
      struct sock_fprog filter = {4, code};
      prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
      prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter);
      return execvp(argv[1], argv + 1);
    }
"""


def doctor(host, *flags, status=0, wrapper=(), program="treefall", **options):
    """Returns the last finding of each check that has the worst status."""
    done = host.call(*wrapper, program, "doctor", "--json", *flags, status=status, **options)
    findings = [json.loads(line) for line in done.stdout.splitlines()]
    assert all((each["fix"] is None) == (each["status"] == "ok") for each in findings)
    rank = ["ok", "warning", "failed"].index
    return {each["check"]: each for each in sorted(findings, key=lambda each: rank(each["status"]))}


def failure(host, *flags, **options):
    """Returns the one failed check's name, and its text."""
    findings = doctor(host, *flags, status=1, **options).values()
    (failed,) = [each for each in findings if each["status"] == "failed"]
    return failed["check"], f"{failed['detail']} / {failed['fix']}"


def test_a_working_host_passes_and_nothing_is_stored(host, daemon):
    for server in (daemon.address, f"http://{daemon.http}"):
        findings = doctor(host, "--server", server, "--project", "shop")
        assert findings.pop("ptrace")["status"] != "failed"
        assert {name: each["status"] for name, each in findings.items()} == dict.fromkeys(
            ["settings", "programs", "spool", "connection", "access", "daemon", "size"], "ok"
        )
    assert host.cli("doctor").stdout.endswith("A report from this host would arrive.\n")
    assert "shop" not in [project["name"] for project in host.rows("project", "list", "--json")]
    assert not list(host.spool.iterdir())


def test_each_wrong_address_gets_its_own_fix(host, daemon):
    closed = free_address()
    for flags, check, words in [
        (["--server", "localhost"], "settings", "HOST:PORT"),
        (["--server", closed], "connection", "start `treefalld`"),
        (["--server", f"http://{closed}"], "connection", "start `treefalld`"),
        (["--server", daemon.http], "connection", "HTTP port"),
        (["--server", f"http://{daemon.address}"], "connection", "gRPC port"),
        (["--tls"], "connection", "TREEFALL_TLS"),
        (["--tls", "--server", daemon.url], "connection", "correct TREEFALL_SERVER"),
        (["--tls-ca", "missing.pem"], "connection", "missing.pem"),
    ]:
        failed, text = failure(host, *flags)
        assert failed == check and words in text, flags
    assert (
        doctor(host, "--server", f"{closed},{daemon.address}")["connection"]["status"] == "warning"
    )
    assert host.cli("doctor", "--server", closed, status=1).stdout.endswith("would not arrive.\n")


def test_a_token_must_allow_sending_to_the_project(host):
    def create(*flags, **options):
        return host.cli("token", "create", "--role", *flags, **options).stdout.strip()

    admin = {"TREEFALL_TOKEN": create("admin")}
    ingest, read = create("ingest", "--project", "shop", env=admin), create("read", env=admin)
    for flags in (
        [],
        ["--token", "wrong"],
        ["--token", read],
        ["--token", ingest, "--project", "ci"],
    ):
        failed, text = failure(host, *flags)
        assert failed == "access" and "treefall token create" in text
    assert ingest not in host.cli("doctor", "--token", ingest).stdout


def test_proxies_that_refuse_or_limit_requests(host, daemon, tmp_path):
    address, outgoing = free_address(), free_address()
    locations = f"""
        location /small/ {{ proxy_pass http://{daemon.http}/; client_max_body_size 64k; }}
        location /default/ {{ proxy_pass http://{daemon.http}/; }}
        location /down/ {{ proxy_pass http://{free_address()}/; }}
        location /login/ {{ default_type text/html; return 200 "Sign in"; }}"""
    with nginx(tmp_path, address, locations):
        assert doctor(host, "--server", f"http://{address}/default")["size"]["status"] == "ok"
        small = doctor(host, "--server", f"http://{address}/small")["size"]
        assert small["status"] == "warning" and "client_max_body_size" in small["fix"]
        assert "502" in failure(host, "--server", f"http://{address}/down")[1]
        assert failure(host, "--server", f"http://{address}/login")[0] == "connection"
    with forward_proxy(tmp_path, outgoing, "ConnectPort 443"):
        env = {"https_proxy": f"http://{outgoing}", "no_proxy": "", "NO_PROXY": ""}
        failed, text = failure(host, "--server", f"https://{daemon.http}", env=env)
        assert failed == "connection" and "403" in text and "no_proxy" in text


def test_a_daemon_with_a_full_disk_fails(tmp_path):
    daemon = Daemon(tmp_path)
    daemon.start(wrapper=small_disk_wrapper(daemon.data, "32m"))
    try:
        host = Host(tmp_path, daemon.address)
        fill(Path(f"/proc/{daemon.process.pid}/root{daemon.data}/ballast"))
        eventually(lambda: host.cli("doctor", status=None).returncode == 1)
        assert failure(host)[0] == "daemon"
    finally:
        daemon.stop()


def test_a_spool_that_cannot_be_written(host):
    host.spool.write_text("a file is in the way")
    state = host.folder / "state"
    spool = doctor(host, env={"XDG_STATE_HOME": str(state)})["spool"]
    assert spool["status"] == "warning" and str(state) in spool["detail"]
    read_only = [*UNSHARE, "sh", "-c", 'mount -t tmpfs -o ro none /dev/shm && exec "$@"', "sh"]
    env = {"XDG_STATE_HOME": "/dev/shm", "TMPDIR": "/dev/shm"}
    failed, text = failure(host, wrapper=read_only, env=env)
    assert failed == "spool" and "TREEFALL_SPOOL" in text


def test_reports_that_wait_for_another_address_are_listed(host):
    program = "import treefall; treefall.init(); treefall.capture(EOFError()); treefall.flush(0.2)"
    wrong = free_address()
    host.run(sys.executable, program, env={"TREEFALL_SERVER": wrong})
    backlog = eventually(lambda: doctor(host).get("backlog"))
    assert backlog["detail"].startswith("1 report waiting") and wrong in backlog["detail"]


def test_a_courier_that_cannot_run(host, tmp_path):
    copy = tmp_path / "copy"
    (copy / "_boot").mkdir(parents=True)
    (copy / "_boot/sitecustomize.py").touch()
    (copy / "treefall-courier").touch()
    shutil.copy(BUILD / "bin/treefall", copy)
    failed, text = failure(host, program=copy / "treefall")
    assert failed == "programs" and "treefall-courier: Permission denied" in text


def test_denied_ptrace_is_a_warning(host):
    host.call("gcc", "-o", "deny", host.write("deny.c", DENY_PTRACE))
    finding = doctor(host, wrapper=["./deny"])["ptrace"]
    assert finding["status"] == "warning" and "ptrace is denied" in finding["detail"]
