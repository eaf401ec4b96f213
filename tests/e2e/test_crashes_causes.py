"""The cause of a crash is in its title, under `treefall run` and in a core file."""

import re
import shutil
import signal

import pytest
from native import PROGRAMS, app_functions, crashed, line_of

CAUSES = PROGRAMS / "causes.cc"
PANICS = PROGRAMS / "panics.rs"
COMPILERS = ["g++", "clang++-19"]


def build(host, compiler, *flags, source=CAUSES):
    if not shutil.which(compiler):
        pytest.skip(f"this machine has no {compiler}")
    host.call(compiler, "-g", *flags, source, "-o", "program")
    return "./program"


def run(host, *command, env=None):
    """Checks that the program ends and prints as it does alone. Returns its new reports."""

    def without_numbers(text):
        # The agent also uses the heap that ASan draws, and starts threads.
        text = re.sub(r"(?m)^(  |=>)0x\w+:.*\n|(?s:created by.*?\n\n)", "", text)
        return re.sub(r"0x[0-9a-f]+|\d+", "", text)

    known = {report["id"] for report in host.reports()}
    alone = host.call(*command, status=None, env=env)
    under = host.cli("run", "--", *command, status=alone.returncode, env=env)
    assert without_numbers(under.stderr) == without_numbers(alone.stderr)
    return [report for report in host.reports() if report["id"] not in known]


def from_core(host, *command):
    quiet = ["-nx", "-batch", "-iex", "set debuginfod enabled off", "-iex", "set auto-load off"]
    host.call("gdb", *quiet, "-readnever", "-ex", "run", "-ex", "gcore dump", "--args", *command)
    (report,) = host.rows("core", "--json", "dump")
    return report


UNCAUGHT = {
    "standard": "uncaught std::out_of_range: no price",
    "bases": "uncaught Declined: card declined",
    "constant": "uncaught Closed: shop closed",
    "member": "uncaught Missing: no such order",
    "number": "uncaught int",
    "again": "uncaught std::range_error: too far",
}
RUNTIMES = {
    "libstdc++": ("g++", "-D_GLIBCXX_ASSERTIONS"),
    "libc++": (
        "clang++-19",
        "-stdlib=libc++",
        "-D_LIBCPP_HARDENING_MODE=_LIBCPP_HARDENING_MODE_DEBUG",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("flags", [RUNTIMES["libstdc++"], RUNTIMES["libc++"], ("g++", "-O2")])
def test_a_core_has_the_uncaught_exception(host, flags):
    program = build(host, *flags)
    assert {kind: from_core(host, program, kind)["message"] for kind in UNCAUGHT} == UNCAUGHT


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_each_cause_of_an_abort_is_an_issue_of_the_applications_function(host, runtime):
    program = build(host, *RUNTIMES[runtime])
    causes = {
        "pure": ("pure virtual method called", "Shape::Describe"),
        "index": ("size()", "Pick"),
        "assert": ("Assertion `count > 0' failed", "Check"),
        "check": ("Check failed: count < 2 (2 vs. 2) too many", "Check"),
    }
    if runtime == "libc++":
        causes |= {kind: (UNCAUGHT[kind], "Raise") for kind in ("standard", "member")}
    for kind, (words, function) in causes.items():
        (report,) = run(host, program, kind)
        assert words in report["message"]
        assert app_functions(crashed(report))[-1] == function
    issues = host.rows("issues", "--json")
    assert sorted(issue["function"] for issue in issues) == sorted(f for _, f in causes.values())
    assert from_core(host, program, "pure")["message"] == "pure virtual method called"


def assert_finding(report, sanitizer, words, mark, level="fatal"):
    assert (report["type"], report["level"]) == (sanitizer, level)
    assert report["message"].startswith(words)
    assert crashed(report)[-1]["line"] == line_of(mark, CAUSES)


@pytest.mark.parametrize("compiler", [*COMPILERS, "g++ -static-libasan"])
def test_address_sanitizer_with_the_programs_own_callbacks(host, compiler):
    program = build(host, *compiler.split(), "-fsanitize=address", "-DOWN_CALLBACKS")
    (report,) = run(host, program, "freed")
    assert_finding(report, "AddressSanitizer", "heap-use-after-free", "read")
    (report,) = run(host, program, "beyond", env={"ASAN_OPTIONS": "abort_on_error=1"})
    assert_finding(report, "AddressSanitizer", "heap-buffer-overflow", "read")
    (report,) = run(host, program, "null")
    assert_finding(report, "SIGSEGV", "access to unmapped memory", "read")
    assert [issue["function"] for issue in host.rows("issues", "--json")] == ["Read"] * 3


@pytest.mark.parametrize("compiler", [*COMPILERS, "g++ -static-libubsan"])
def test_undefined_behavior_sanitizer(host, compiler):
    flags = ("-fsanitize=undefined", "-fno-sanitize-recover=null,alignment")
    program = build(host, *compiler.split(), *flags)
    (report,) = run(host, program, "add")
    assert_finding(report, "UndefinedBehaviorSanitizer", "signed integer overflow", "add", "error")
    (report,) = run(host, program, "null")
    assert_finding(report, "UndefinedBehaviorSanitizer", "load of null pointer", "read")


@pytest.mark.parametrize("compiler", COMPILERS)
def test_thread_sanitizer(host, compiler):
    program = build(host, compiler, "-fsanitize=thread")
    # A kernel may randomise addresses more than ThreadSanitizer allows.
    (report,) = run(host, "setarch", "-R", program, "race")
    assert_finding(report, "ThreadSanitizer", "data race", "count", "error")


def test_a_rust_panic_that_aborts(host):
    program = build(host, "rustc", "-Cpanic=abort", source=PANICS)
    (report,) = run(host, program, "expect")
    assert (report["type"], report["message"]) == ("SIGABRT", "panicked: no price list")
    assert host.rows("issues", "--json")[0]["function"] == "panics::load_prices"
    assert from_core(host, program, "expect")["message"] == "panicked: no price list"
    assert from_core(host, program, "constant")["message"] == "panicked: shop closed"
    host.call("strip", program)
    assert run(host, program, "constant")[0]["message"] == "panicked: shop closed"


def test_a_rust_panic_that_unwinds_is_reported_only_if_it_ends_the_program(host):
    program = build(host, "rustc", "-Cstrip=debuginfo", source=PANICS)
    assert run(host, program, "caught") == []
    for kind in ("expect", "joined", "resumed"):
        (report,) = run(host, program, kind)
        assert (report["type"], report["message"]) == ("panic", "no price list")
    assert {issue["function"] for issue in host.rows("issues", "--json")} == {"panics::load_prices"}
    assert run(host, program, "boundary")[0]["message"] == "panicked: shop closed"
    assert run(host, program, "abort")[0]["message"] == "aborted"


FATAL_ERROR = """
import ctypes, sys
def check_heap():
    ctypes.pythonapi.Py_FatalError(sys.argv[1].encode())
check_heap()
"""


def test_a_fatal_error_of_python(host, python):
    program = host.write("app.py", FATAL_ERROR)
    host.cli("run", "--", python, program, "heap is corrupt", status=-signal.SIGABRT)
    host.write("app.py", "import treefall; treefall.init()" + FATAL_ERROR)
    host.call(python, "-X", "faulthandler", program, "lock is lost", status=-signal.SIGABRT)
    assert [report["message"] for report in host.wait_for(2)] == [
        "Fatal Python error: heap is corrupt",
        "Fatal Python error: lock is lost",
    ]
    assert [issue["function"] for issue in host.rows("issues", "--json")] == ["check_heap"] * 2
