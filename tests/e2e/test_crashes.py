"""Fatal signals in unchanged native programs, under `treefall run`."""

import os
import resource
import signal
import subprocess

import pytest
from native import OPTIMISED, app_functions, build_id, compiled, crashed, line_of, waiting


def crash(host, scenario, number=signal.SIGSEGV, flags=OPTIMISED, **options):
    host.cli("run", "--", compiled(*flags), scenario, status=-number, **options)
    (report,) = host.wait_for(1)
    assert (report["type"], report["signal"], report["level"]) == (number.name,) * 2 + ("fatal",)
    assert not any("treefall" in frame["module"] for frame in crashed(report) if frame["module"])
    return report


@pytest.mark.parametrize("flags", [OPTIMISED, ("-g", "-O0"), ("-gdwarf-4", "-O2", "-no-pie")])
def test_a_null_write_three_calls_deep(host, flags):
    report = crash(host, "null", flags=flags)
    frames = crashed(report)
    assert [(frame["function"], frame["line"]) for frame in frames[-3:]] == [
        ("outer", line_of("outer")),
        ("middle", line_of("middle")),
        ("write_null", line_of("fault")),
    ]
    assert app_functions(frames) == ["main", "fail", "outer", "middle", "write_null"]
    assert frames[-1]["source"] == "  *g_nowhere = 1;  // fault"
    assert (report["fault_address"], report["exceptions"], report["gaps"]) == ("0x0", [], [])
    program = compiled(*flags)
    assert {module["path"]: module["build_id"] for module in report["modules"]}[
        str(program)
    ] == build_id(program)
    start = int(frames[-1]["address"], 16)
    span = [f"--start-address={start}", f"--stop-address={start + 8}"]
    assert "movl   $0x1,(%r" in subprocess.check_output(
        ["objdump", "-d", *span, program], text=True
    )


def test_an_inlined_method_has_a_frame(host):
    report = crash(host, "inlined")
    assert [(f["function"], f["line"], f["inlined"]) for f in crashed(report)[-2:]] == [
        ("shop::Ledger::Post", line_of("inlined-call"), False),
        ("shop::Ledger::Store", line_of("inlined-fault"), True),
    ]
    assert report["message"] == "access to unmapped memory at 0x8: g_nowhere is null"
    assert "in shop::Ledger::Store (inlined)" in host.cli("show", report["id"]).stdout


@pytest.mark.parametrize(
    ("scenario", "number", "words", "function"),
    [
        ("divide", signal.SIGFPE, "division by zero", "fail"),
        ("illegal", signal.SIGILL, "illegal instruction", "fail"),
        ("trap", signal.SIGTRAP, "trap", "fail"),
        ("abort", signal.SIGABRT, "aborted", "fail"),
        ("assert", signal.SIGABRT, """Assertion `!is("assert")' failed""", "fail"),
        ("bus", signal.SIGBUS, "past the end of a mapped file", "fail"),
        ("call-null", signal.SIGSEGV, "at 0x0", "fail"),
        ("malloc", signal.SIGABRT, "malloc(): corrupted top size", "corrupt_the_heap"),
        ("overflow", signal.SIGSEGV, "stack overflow", "descend"),
        ("thread-overflow", signal.SIGSEGV, "stack overflow", "descend"),
        ("no-descriptors", signal.SIGSEGV, "at 0x0", "write_null"),
        ("exit-meanwhile", signal.SIGSEGV, "at 0x0", "write_null"),
    ],
)
def test_each_way_to_die_is_reported_and_dies_as_it_would_have(
    host, scenario, number, words, function
):
    report = crash(host, scenario, number)
    assert words in report["message"]
    frames = crashed(report)
    assert app_functions(frames)[-1] == function
    assert app_functions(frames)[0] in ("main", "overflow", "crash_together")
    assert host.rows("issues", "--json")[0]["function"] == function


def test_threads_that_crash_at_once_make_one_report(host):
    report = crash(host, "together")
    assert app_functions(crashed(report))[-1] == "write_null"
    assert len(report["threads"]) == 5
    modules = {frame["module"] for thread in report["threads"] for frame in thread["frames"]}
    assert "libc.so.6" in modules and app_functions(report["threads"][0]["frames"])[0] == "main"


def test_every_thread_is_unwound(host):
    report = crash(host, "threads")
    assert [(t["name"], app_functions(t["frames"])[-1]) for t in report["threads"]] == [
        ("crashes", "write_null"),
        ("resting", "rest"),
    ]


@pytest.mark.parametrize("scenario", ["denied", "denied-fatally"])
def test_without_ptrace_the_crashing_thread_is_whole_and_the_rest_is_named(host, scenario):
    report = crash(host, scenario)
    assert app_functions(crashed(report)) == ["main", "fail", "outer", "middle", "write_null"]
    assert [thread["frames"] for thread in report["threads"] if thread["name"] == "resting"] == [[]]
    (gap,) = report["gaps"]
    assert "ptrace is denied" in gap and "ptrace is denied" in host.cli("show", report["id"]).stdout


def test_the_core_file_shows_the_original_crash(host):
    def allow_core():
        resource.setrlimit(resource.RLIMIT_CORE, (resource.getrlimit(resource.RLIMIT_CORE)[1],) * 2)

    report = crash(host, "inlined", preexec_fn=allow_core)
    cores = list(host.folder.glob("core*"))
    if not cores:
        pytest.skip("this machine puts no core file in the working folder")
    (from_core,) = host.rows("core", "--json", *cores)
    for field in ("signal", "fault_address", "message", "pid"):
        assert from_core[field] == report[field]
    assert crashed(from_core) == crashed(report)


def test_a_signal_from_outside_names_its_sender(host):
    with waiting(host, "treefall", "run", "--", compiled(*OPTIMISED), "wait") as run:
        with open(f"/proc/{run.pid}/task/{run.pid}/children") as children:
            os.kill(int(children.read().split()[-1]), signal.SIGABRT)
        assert run.wait() == -signal.SIGABRT
    assert host.wait_for(1)[0]["message"] == f"sent by process {os.getpid()}"


def test_sigkill_is_reported_with_no_guess_at_memory(host):
    host.cli("run", "--", "sh", "-c", "kill -KILL $$", status=-signal.SIGKILL)
    (report,) = host.wait_for(1)
    assert (report["signal"], report["message"]) == ("SIGKILL", "sh was killed")


def test_a_static_program_is_reported_without_frames(host):
    done = host.cli("run", "--", compiled("-static"), "null", status=-signal.SIGSEGV)
    (report,) = host.wait_for(1)
    assert (
        report["signal"] == "SIGSEGV" and "static" in report["gaps"][0] and "static" in done.stderr
    )


def test_a_program_that_does_not_crash_runs_as_it_would(host):
    for flags in (OPTIMISED, ("-fsanitize=address",)):
        done = host.cli(
            "run", "--", compiled(*flags), "wait", input=b"", env={"ASAN_OPTIONS": "detect_leaks=0"}
        )
        assert (done.stdout, done.stderr) == ("ready\n", "")
    assert host.reports() == []


def test_a_crash_waits_in_the_spool_for_a_daemon_that_is_down(host, daemon):
    daemon.stop()
    host.cli("run", "--", compiled(*OPTIMISED), "null", status=-signal.SIGSEGV)
    daemon.start()
    assert crashed(host.wait_for(1)[0])[-1]["source"].endswith("// fault")


def test_an_unchanged_program_has_its_exception_reported(host):
    source = host.write(
        "plain.cc",
        """\
        #include <stdexcept>
        #include <vector>
        int Pick(const std::vector<int>& prices) { return prices.at(3); }
        int main() {
          try { return Pick({}); }
          catch (...) { std::throw_with_nested(std::runtime_error("no price")); }
        }
        """,
    )
    host.call("g++", "-g", source, "-o", "plain")
    alone = host.call("./plain", status=-signal.SIGABRT)
    assert host.cli("run", "--", "./plain", status=-signal.SIGABRT).stderr == alone.stderr
    error, cause = host.wait_for(1)[0]["exceptions"]
    assert (error["type"], error["message"], error["cause"]) == (
        "std::runtime_error",
        "no price",
        1,
    )
    assert (cause["type"], app_functions(cause["frames"])) == (
        "std::out_of_range",
        ["main", "Pick"],
    )


def test_run_reports_a_signal_that_the_handler_never_saw(host):
    host.cli("run", "--", compiled(*OPTIMISED), "blocked", status=-signal.SIGSEGV)
    (report,) = host.wait_for(1)
    assert (report["type"], report["mechanism"]) == ("SIGSEGV", "run")
    assert "blocked" in report["gaps"][0]


@pytest.mark.parametrize("wrapper", [("timeout", "100"), ("treefall", "run", "--")])
def test_a_wrapper_that_ends_as_its_child_did_adds_no_report(host, wrapper):
    host.cli("run", "--", *wrapper, compiled(*OPTIMISED), "null", status=-signal.SIGSEGV)
    assert host.report()["mechanism"] == "signal"


def build(host, name, text):
    host.call("g++", "-g", host.write(name, text), "-o", "program")
    return "./program"


def test_secrets_in_native_source_are_masked(host):
    program = build(
        host,
        "keys.cc",
        """
        #include <string>
        #define API_KEY "aaaa-first"
        static const char kPassword[32] = "aaaa-second"
                                          "aaaa-third";
        std::string client_secret{"aaaa-fourth"};
        std::string password("aaaa-fifth");
        const char* greeting = "good morning";
        int main() { return *static_cast<volatile int*>(nullptr); }
        """,
    )
    host.cli("run", "--", program, status=-signal.SIGSEGV)
    shown = host.cli("show", host.wait_for(1)[0]["id"], "-C", "10").stdout
    assert "aaaa" not in shown and "#define API_KEY" in shown and "good morning" in shown


@pytest.mark.parametrize("before", ["std::set_terminate(Mine)", "std::get_terminate()"])
def test_a_terminate_handler_of_the_programs_own_runs_after_the_report(host, before):
    program = build(
        host,
        "handler.cc",
        """
        #include <cstdio>
        #include <exception>
        #include <stdexcept>
        std::terminate_handler before;
        void Mine() { std::fputs("mine\\n", stderr); before(); }
        int main() { before = BEFORE; std::set_terminate(Mine); throw std::range_error("far"); }
        """.replace("BEFORE", before),
    )
    done = host.cli("run", "--", program, status=-signal.SIGABRT)
    assert done.stderr.startswith("mine\nterminate called after throwing")
    assert host.report()["type"] == "std::range_error"
