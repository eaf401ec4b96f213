"""Programs with signal handlers of their own. The oracle is the same program, run alone."""

import os
import re
import resource
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest
from harness import BUILD, eventually
from native import PROGRAMS, app_functions, compiled, crashed, waiting

HANDLERS = PROGRAMS / "handlers.cc"
FLAGS = ("-g", "-fnon-call-exceptions", "-pthread")
RUN = ("treefall", "run", "--")

# For each scenario, the signal and the innermost function of its one report.
SCENARIOS = {
    **dict.fromkeys(["recovers", "throws", "survives", "terminated"]),
    **dict.fromkeys(
        [
            "raise",
            "kill",
            "once",
            "chains",
            "abort",
            "exit",
            "_exit",
            "raw-exit",
            "faults-again",
            "forks",
            "hands-over",
        ],
        ("SIGSEGV", "lookup"),
    ),
    "backtrace": ("SIGSEGV", "lookup"),
    "abort-returns": ("SIGABRT", "provoke"),
    **dict.fromkeys(
        ["overflow", "onstack-overflow", "onstack-overflow-without-stack"], ("SIGSEGV", "descend")
    ),
}
if os.geteuid() == 0:
    SCENARIOS |= dict.fromkeys(["setuid", "chroot"], ("SIGSEGV", "lookup"))

PYTHON_HOST = """
import ctypes, sys, treefall
library, scenario, init = sys.argv[1:]
if init == "before": treefall.init()
native = ctypes.CDLL(library)
native.prepare(scenario.encode())
if init == "after": treefall.init()
native.provoke()
"""


def outcome(done):
    """The exit status and the output, without the addresses and times that differ in each run."""
    text = re.sub(r"\[0x\w+\]", "", done.stdout) + re.sub(r"0x\w+|\d+", "N", done.stderr)
    return done.returncode, re.sub(" +", " ", text)


def check_scenarios(host, scenarios, alone, observed):
    expected = []
    for scenario in scenarios:
        wanted = outcome(host.call(*alone(scenario), status=None))
        done = host.call(*observed(scenario), status=None, env={"TREEFALL_RELEASE": scenario})
        assert (scenario, outcome(done)) == (scenario, wanted)
        if SCENARIOS[scenario]:
            expected.append((scenario, *SCENARIOS[scenario]))
    reports = host.wait_for(len(expected))
    found = [(r["release"], r["type"], app_functions(crashed(r))[-1]) for r in reports]
    assert sorted(found) == sorted(expected)
    for report in reports:
        has_ended = report["release"] in ("raw-exit", "faults-again")
        assert ["ended inside" in gap for gap in report["gaps"]] == [True] * has_ended, (
            report["release"],
            report["gaps"],
        )
        if report["release"] not in ("setuid", "chroot"):  # That user may be unable to read it.
            assert next(f for f in reversed(crashed(report)) if f["in_app"])["source"]
        if report["type"] == "SIGSEGV" and "overflow" not in report["release"]:
            assert report["fault_address"] == "0x0"


def test_a_program_under_run_ends_as_it_does_alone_with_one_report(host):
    program = compiled(*FLAGS, source=HANDLERS)
    check_scenarios(host, SCENARIOS, lambda s: (program, s), lambda s: (*RUN, program, s))


SOME = [
    s for s in ("recovers", "chains", "_exit", "raw-exit", "overflow", "chroot") if s in SCENARIOS
]


@pytest.mark.parametrize(("under", "init"), [((), "before"), ((), "after"), (RUN, "after")])
def test_the_python_agent_changes_no_handler(host, any_python, under, init):
    library = compiled(*FLAGS, "-shared", "-fPIC", source=HANDLERS)
    command = (any_python, host.write("app.py", PYTHON_HOST), library)
    check_scenarios(
        host, SOME, lambda s: (*command, s, "never"), lambda s: (*under, *command, s, init)
    )


@pytest.mark.parametrize("init", ["before", "after"])
def test_the_cpp_agent_changes_no_handler(host, init):
    agent = (f"-I{PROGRAMS.parents[2]}/agent/cpp/include", f"-L{BUILD}/lib", "-ltreefall")
    link = (f"-Wl,-rpath,{BUILD}/lib", "-no-pie", "-fno-pie")
    program = compiled(*FLAGS, "-DWITH_AGENT", *agent, *link, source=HANDLERS)
    check_scenarios(host, SOME, lambda s: (program, s, "never"), lambda s: (program, s, init))


@pytest.mark.skipif(os.geteuid() != 0, reason="setuid needs root")
def test_a_report_after_setuid_has_only_the_source_that_the_new_user_may_read(host):
    program = """#include <grp.h>
    #include <unistd.h>
    int main() {
      const gid_t group = 4321;
      return setgroups(1, &group) || setgid(65534) || setuid(65534) || *(volatile int*)0;
    }"""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        os.chmod(folder, 0o755)
        source = Path(folder, "drop.c")
        source.write_text(program)
        source.chmod(0o640)
        host.call("gcc", "-g", source, "-o", "drop")
        (host.folder / "drop").chmod(0o700)
        for group in (4321, 0):
            os.chown(source, 0, group)
            host.call(*RUN, "./drop", status=-signal.SIGSEGV)
    frames = [crashed(report)[-1] for report in host.wait_for(2)]
    found = [(frame["function"], frame["line"], bool(frame["source"])) for frame in frames]
    assert found == [("main", 5, True), ("main", 5, False)]


def test_the_watcher_of_a_handled_fault_does_not_stay_a_zombie(host, any_python):
    program = """
        import os, signal, sys
        signal.signal(signal.SIGTRAP, lambda *_: None)
        signal.raise_signal(signal.SIGTRAP)
        print(os.getpid(), flush=True)
        for line in sys.stdin:
            print(line, end="", flush=True)
        """
    with waiting(host, *RUN, any_python, host.write("app.py", program)) as run:
        children = Path("/proc/{0}/task/{0}/children".format(int(run.first_line)))

        def is_alone_after_a_write():
            print(file=run.stdin, flush=True)
            return run.stdout.readline() and not children.read_text()

        eventually(is_alone_after_a_write)


def test_a_grandchild_is_reported_once(host):
    program = compiled(*FLAGS, source=HANDLERS)
    scenarios = ["raise", "raw-exit"]
    script = ("sh", "-c", '"$0" "$1"; echo ended $?', program)
    check_scenarios(host, scenarios, lambda s: (*script, s), lambda s: (*RUN, *script, s))


def test_the_core_file_has_the_handlers_frames_as_alone(host):
    def allow_core():
        resource.setrlimit(resource.RLIMIT_CORE, (resource.getrlimit(resource.RLIMIT_CORE)[1],) * 2)

    def functions_in_core(*under):
        host.call(*under, program, "abort", status=-signal.SIGABRT, preexec_fn=allow_core)
        cores = list(host.folder.glob("core*"))
        if not cores:
            pytest.skip("this machine puts no core file in the working folder")
        gdb = ("gdb", "-nx", "-batch", "-iex", "set debuginfod enabled off")
        printed = host.call(*gdb, "-ex", "thread apply all bt", program, *cores).stdout
        cores[0].unlink()
        return re.findall(r"^#\d+ +(?:0x\w+ in )?(<.*>|\S+)", printed, re.M)

    program = compiled(*FLAGS, source=HANDLERS)
    alone = functions_in_core()
    assert "<signal handler called>" in alone and functions_in_core(*RUN) == alone


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def crash_both_ways(host, *command):
    """Returns the run alone, the run under Treefall, and the one report."""
    alone = host.call(*command, status=None)
    done = host.call(*RUN, *command, status=alone.returncode)
    (report,) = host.wait_for(1)
    assert (report["type"], report["mechanism"]) == ("SIGSEGV", "signal")
    return alone, done, report


@pytest.mark.parametrize("library", ["abseil", "glog"])
def test_a_failure_handler_prints_the_same_stack(host, library):
    libraries = ("-lglog", "-labsl_failure_signal_handler", "-labsl_symbolize")
    program = compiled("-g", "-pthread", *libraries, source=PROGRAMS / "failure_handlers.cc")
    alone, done, report = crash_both_ways(host, program, library)
    stacks = [re.findall(r"@ +0x\w+ +(?:\S+  )?(.*)", each.stderr) for each in (alone, done)]
    assert stacks[0] and stacks[1][: len(stacks[0]) - 2] == stacks[0][:-2]
    assert crashed(report)[-1]["function"] == "lookup"


def test_address_sanitizer_still_explains_a_fault(host):
    source = host.write("null.cc", "int main() { return *static_cast<volatile int*>(nullptr); }")
    host.call("g++", "-g", "-fsanitize=address", source, "-o", "null")
    alone, done, report = crash_both_ways(host, "./null")
    assert "AddressSanitizer: SEGV" in done.stderr and outcome(done) == outcome(alone)
    assert crashed(report)[-1]["function"] == "main"


def test_redis_writes_its_bug_report(host):
    # redis-check-rdb is the server's binary, which chooses what to do by its name.
    (host.folder / "redis-server").symlink_to(tool("redis-check-rdb"))
    options = "--port 0 --unixsocket socket --enable-debug-command yes --crash-memcheck-enabled no"
    stacks = []
    for under in ((), RUN):
        command = (*under, "./redis-server", *options.split(), "--logfile", "log")
        with subprocess.Popen(command, env=host.env, cwd=host.folder) as server:
            try:
                eventually((host.folder / "socket").exists)
                host.call("redis-cli", "-s", "socket", "debug", "segfault", status=None)
                assert server.wait(60) == -signal.SIGSEGV
            finally:
                server.kill()
        log = (host.folder / "log").read_text()
        stacks.append(re.sub(r"\[0x\w+\]", "", re.search(r"Backtrace:.*?\n\n", log, re.S)[0]))
        for name in ("log", "socket"):
            (host.folder / name).unlink()
    assert stacks[0] == stacks[1]
    assert crashed(host.wait_for(1)[0])[-1]["function"] == "debugCommand"


def test_node_recovers_from_a_webassembly_trap_and_dies_of_a_signal(host):
    # The module has one function, which loads from address -1.
    module = "0061736d01000000010401600000030201000503010001070501016600000a0a010800417f2802001a0b"
    script = f"""
    const module = new WebAssembly.Module(Buffer.from("{module}", "hex"));
    try {{ new WebAssembly.Instance(module).exports.f(); }} catch (error) {{
      require("fs").writeSync(1, error.message);
    }}
    process.kill(process.pid, "SIGSEGV");
    setTimeout(() => {{}}, 10000);
    """
    alone, done, _ = crash_both_ways(host, tool("node"), "-e", script)
    assert done.stdout == alone.stdout == "memory access out of bounds"


@pytest.mark.slow
def test_the_jvm_writes_its_error_file(host):
    host.call(tool("javac"), "-d", ".", PROGRAMS / "Pointers.java")
    assert host.call(*RUN, "java", "Pointers").stdout == "7\n"
    alone, _, report = crash_both_ways(host, "java", "Pointers", "crash")
    assert (alone.returncode, report["fault_address"]) == (-signal.SIGABRT, "0x8")
    assert crashed(report)[-1]["module"] == "libjvm.so"
    files = [path.read_text() for path in host.folder.glob("hs_err_pid*.log")]
    first, second = (re.search(r"Signal Handlers:.*?\n\n", text, re.S)[0] for text in files)
    assert first == second


@pytest.mark.slow
def test_go_prints_its_dump(host):
    offline = {"GOTOOLCHAIN": "local", "GOPROXY": "off"}
    host.call(tool("go"), "build", PROGRAMS / "sensor.go", env=offline)
    assert host.call(*RUN, "./sensor").stderr == "recovered: true\n"
    alone, done, report = crash_both_ways(host, "./sensor", "crash")
    assert alone.returncode == 2 and "signal arrived during cgo execution" in done.stderr
    assert "peek" in crashed(report)[-1]["function"]
    host.call(*RUN, "./sensor", "in", "go", status=-signal.SIGABRT, env={"GOTRACEBACK": "crash"})
    report = host.wait_for(2)[1]
    assert "nil pointer" in report["message"] and crashed(report)[-1]["function"] == "main.main"


def test_rust_says_that_its_stack_overflowed(host):
    host.call(tool("rustc"), "-g", PROGRAMS / "overflow.rs")
    alone, done, report = crash_both_ways(host, "./overflow")
    assert "has overflowed its stack" in done.stderr and outcome(done) == outcome(alone)
    assert report["message"].startswith("stack overflow")
    assert any("descend" in frame["function"] for frame in crashed(report)[-2:])
