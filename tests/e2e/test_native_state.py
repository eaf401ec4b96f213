"""The variables of native frames, and the registers of a crash. gdb gives the right values."""

import json
import random
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from harness import Host
from native import PROGRAMS, compiled, crashed, waiting
from ports import free_address
from test_attach import wait_until_blocked

CLANG = "clang++-19"
ORDER = PROGRAMS / "order.c"
BUILDS = [
    ("g++", "-g", "-O0"),
    ("g++", "-g", "-O2", "-gz"),
    ("g++", "-gdwarf-4", "-O2"),
    (CLANG, "-g", "-O0"),
    (CLANG, "-g", "-O2", "-stdlib=libc++"),
    (CLANG, "-gdwarf-4", "-O2"),
]
LIBRARY = {
    "this": '* -> {city_ = "Lyon, on the Rhone and the Saone", stock_ = std::vector of length 2}',
    "name": '"corner shop"',
    "view": '"bcd"',
    "empty": '""',
    "small": '"tea"',
    "large": f'"{"x" * 40}"',
    "vector": "std::vector of length 3",
    "bits": "std::vector of length 70",
    "deque": "std::deque of length 999",
    "list": "std::list of length 2",
    "map": "std::map of length 1",
    "set": "std::set of length 4",
    "hashed": "std::unordered_map of length 2",
    "queue": "std::queue of length 6",
    "array": "{4, 5}",
    "some": "3",
    "nothing": "std::nullopt",
    "atomic": "17",
    "unique": "* -> {first = 1, second = 2}",
    "shared": '* -> "corner shop and more text than fits inline"',
}
SECRETS = {
    "password": "[masked]",
    "account": '{user = "ann", password = [masked], api_key = [masked]}',
    "copy": '"sent [masked] and [masked]"',
    "url": '"postgres://ann:[masked]@db/shop"',
}


@pytest.fixture
def offline(tmp_path):
    return Host(tmp_path, free_address())


def program_of(compiler, *flags, source="variables.cc"):
    return compiled(*flags, "-std=c++20", source=PROGRAMS / source, compiler=compiler)


def locals_of(frames):
    return {frame["function"]: frame["locals"] for frame in frames if frame["locals"]}


def without_addresses(variables):
    return {name: re.sub(r"0x\w{6,}", "*", text) for name, text in variables.items()}


def crash_in_gdb(host, *command):
    """Returns what gdb sees at the crash, and leaves a core file named `dump`."""
    quiet = ["-nx", "-batch", "-iex", "set debuginfod enabled off", "-iex", "set auto-load off"]
    steps = ["-ex", "run", "-ex", "gcore dump", "-x", Path(__file__).with_name("gdb_state.py")]
    printed = host.call("gdb", *quiet, *steps, "--args", *command)
    assert "STATE" in printed.stdout, printed.stderr
    return json.loads(printed.stdout.partition("STATE")[2])


def assert_same_cpu(report, state):
    assert len(report["registers"]) == 18
    assert report["registers"].items() <= state["registers"].items()
    assert report["instruction"].replace(" ", "") == state["instruction"].replace(" ", "")


@pytest.mark.parametrize("build", BUILDS, ids=" ".join)
def test_variables_are_those_of_gdb_in_a_core_and_in_a_live_process(offline, build):
    program = program_of(*build)
    state = crash_in_gdb(offline, program)
    (report,) = offline.rows("core", "dump", "--json")
    assert_same_cpu(report, state)
    shown = locals_of(crashed(report))
    assert list(state["frames"]) == ["Stop", "Entered", "Passed", "Inlined", "Plain"]
    # `i` is declared on the line that is running, and so is each `result`, which has no value yet.
    assert shown["Inlined"].pop("i") == "5"
    # gdb can work out the arguments of a function that made a tail call, and Treefall does not.
    assert shown["Entered"].pop("given") in ("177", "<optimized out>")
    del state["frames"]["Entered"]["given"]
    assert {name: shown[name] for name in state["frames"]} == state["frames"]
    assert (shown["Stop"]["rate"], shown["Passed"]["argument"]) == ("1.5", "77")

    with waiting(offline, program, "wait") as process:
        (live,) = offline.rows("attach", wait_until_blocked(process), "--json")
        (bare,) = offline.rows("attach", str(process.pid), "--json", "--no-locals")
    assert (live["registers"], locals_of(bare["threads"][0]["frames"])) == (None, {})
    attached = locals_of(live["threads"][0]["frames"])
    assert without_addresses(attached["Plain"]) == without_addresses(shown["Plain"])
    for each in (shown, attached):
        library = without_addresses(each["Shop::Library"])
        endless = library.pop("endless")
        assert endless.startswith('"yyy') and len(endless) < 300
        assert library == LIBRARY
        assert SECRETS.items() <= each["Shop::Secrets"].items()


@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_a_crash_has_variables_registers_and_the_null_pointer(host, level):
    program = compiled("-g", level, source=ORDER, compiler="gcc")
    host.cli("run", "--", program, status=-signal.SIGSEGV)
    (report,) = host.wait_for(1)
    state = crash_in_gdb(host, program)
    shown = locals_of(crashed(report))["total"]
    assert without_addresses(shown) == without_addresses(state["frames"]["total"])
    assert (shown["quantity"], shown["discount"], shown["rate"]) == ("4711", "-89", "2.5")
    (from_core,) = host.rows("core", "dump", "--json")
    assert_same_cpu(from_core, state)
    assert report["registers"]["rsi"] == from_core["registers"]["rsi"] == hex(4711)
    assert report["instruction"] == from_core["instruction"]
    assert report["null_pointer"] == from_core["null_pointer"] == "order->next"


def test_a_crash_obeys_the_settings_and_has_floats_from_registers(host):
    program = program_of(*BUILDS[1])
    host.cli("run", "--secrets", "voucher", "--", program, status=-signal.SIGSEGV)
    host.wait_for(1)
    host.cli("run", "--", program, status=-signal.SIGSEGV, env={"TREEFALL_NATIVE_LOCALS": "0"})
    masked, bare = (locals_of(crashed(report)) for report in host.wait_for(2))
    assert (masked["Shop::Secrets"]["voucher"], bare) == ("[masked]", {})
    assert (masked["Stop"]["rate"], masked["Stop"]["share"]) == ("1.5", "0.25")


@pytest.mark.parametrize("level", ["-O0", "-O2"])
@pytest.mark.parametrize("compiler", ["g++", CLANG])
def test_the_null_pointer_is_named(host, compiler, level):
    program = program_of(compiler, "-g", level, source="null_pointers.cc")
    expected = {
        "argument": "order",
        "chain": "order->customer->scores",
        "indexed": "scores",
        "global": "g_current",
        "function": "order.on_paid",
        "this": "this",
        "wild": None,
    }
    for scenario in expected:
        host.cli("run", "--", program, scenario, status=-signal.SIGSEGV)
    reports = host.wait_for(len(expected))
    assert [report["null_pointer"] for report in reports] == list(expected.values())


def test_attach_shows_the_values_of_the_moment_of_the_stop(offline):
    source = offline.write(
        "busy.cc",
        """
        #include <unistd.h>
        struct Counter { volatile long count; };
        int main() {
          Counter* on_heap = new Counter();
          volatile long on_stack = 0;
          if (write(1, "ready\\n", 6) != 6) return 1;
          for (alarm(60);;) on_heap->count = on_stack = on_stack + 1;
        }
        """,
    )
    with waiting(offline, compiled("-g", source=source)) as process:
        (report,) = offline.rows("attach", str(process.pid), "--json")
        process.kill()
    shown = locals_of(report["threads"][0]["frames"])["main"]
    on_heap = int(re.search(r"count = (\d+)", shown["on_heap"])[1])
    assert int(shown["on_stack"]) - on_heap in (0, 1)


def test_damaged_debug_information_still_gives_a_report(offline):
    program = Path(shutil.copy(program_of(*BUILDS[2]), offline.folder))
    crash_in_gdb(offline, program)
    whole = program.read_bytes()
    sections = subprocess.check_output(["readelf", "-SW", program], text=True)
    for seed, name in enumerate(["info", "info", "loc", "loc", "abbrev", "ranges"] * 2):
        found = re.search(rf"\.debug_{name} +\w+ +\w+ (\w+) (\w+)", sections)
        start, size = int(found[1], 16), int(found[2], 16)
        draw, damaged = random.Random(seed), bytearray(whole)
        for at in draw.sample(range(start, start + size), size // draw.choice([30, 300, 3000]) + 1):
            damaged[at] = draw.randrange(256)
        program.write_bytes(damaged)
        (report,) = offline.rows("core", "dump", "--json")
        assert report["signal"] == "SIGSEGV" and len(crashed(report)) > 6
