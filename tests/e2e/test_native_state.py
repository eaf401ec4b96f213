"""The variables of native frames, and the registers of a crash. gdb gives the right values."""

import json
import random
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from harness import BUILD, Host, eventually
from native import (
    PROGRAMS,
    app_functions,
    assert_agrees_with_gdb,
    compiled,
    crashed,
    gdb_frames,
    waiting,
)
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
    "tuple": "{1, 2.5, 99 'c'}",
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


def crash_in_gdb(host, *command, steps=("run",)):
    """Returns what gdb sees at the crash, and leaves a core file named `dump`."""
    quiet = ["-nx", "-batch", "-iex", "set debuginfod enabled off", "-iex", "set auto-load off"]
    steps = [f"-ex={step}" for step in (*steps, "gcore dump")]
    script = Path(__file__).with_name("gdb_state.py")
    printed = host.call("gdb", *quiet, *steps, "-x", script, "--args", *command)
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
    assert state["frames"].keys() >= {"Stop", "Entered", "Passed", "Inlined", "Plain"}
    # `i` is declared on the line that is running, and so is each `result`, which has no value yet.
    assert shown["Inlined"].pop("i") == "5"
    # gdb loses what a pointer that GCC removed points at.
    pair = shown["Inlined"].pop("pair")
    assert pair == state["frames"]["Inlined"].pop("pair") or pair.endswith("second = 9}")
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


@pytest.mark.parametrize("steps", [[], ["stepi"]])
def test_a_core_from_a_debuggers_breakpoint_has_the_exact_frame(offline, steps):
    program = compiled("-g", "-O2", source=ORDER, compiler="gcc")
    state = crash_in_gdb(offline, program, steps=["break *total", "run", *steps])
    (report,) = offline.rows("core", "dump", "--json")
    assert_agrees_with_gdb(report, gdb_frames(offline, program, "dump"))
    assert crashed(report)[-1]["locals"]["quantity"] == state["frames"]["total"]["quantity"]


def test_a_crash_obeys_the_settings_and_has_floats_from_registers(host):
    program = program_of(*BUILDS[1])
    host.cli("run", "--secrets", "voucher", "--", program, status=-signal.SIGSEGV)
    host.wait_for(1)
    host.cli("run", "--", program, status=-signal.SIGSEGV, env={"TREEFALL_NATIVE_LOCALS": "0"})
    masked, bare = (locals_of(crashed(report)) for report in host.wait_for(2))
    assert (masked["Shop::Secrets"]["voucher"], bare) == ("[masked]", {})
    assert (masked["Inlined"]["depth"], masked["Plain"]["port"]) == ("2", "65535")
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


RUST = """
    #[derive(Clone, Copy)]
    enum State { Open, Paid }
    struct Order { cents: i32, open: bool }
    fn wait(count: u8, rate: f64, name: &str, order: &Order) {
        let (owned, list, slice) = (String::from("tea"), vec![1, 2, 3], &[1u16, 2][..]);
        let (some, none, state, letter) = (Some(5), None::<&i32>, State::Paid, 'é');
        let count = count as i64 - 10;
        let map = std::collections::HashMap::from([(1, 2), (3, 4)]);
        println!("ready");
        std::io::stdin().read_line(&mut String::new()).unwrap();
    }
    fn main() { (|| wait(3, 2.5, "ann", &Order { cents: -450, open: true }))() }
"""
RUST_VALUES = {
    "owned": '"tea"',
    "list": "Vec of length 3",
    "map": "HashMap of length 2",
    "some": "Some {__0 = 5}",
    "none": "None",
    "state": "Paid",
    "letter": "233 'é'",
}
GO = """
    package main
    import "syscall"
    type Order struct { cents int32; open bool }
    func wait(count int, rate float64, name string, order *Order, slice []uint16) {
        syscall.Write(1, []byte("ready\\n"))
        syscall.Read(0, make([]byte, 1))
    }
    func main() { wait(-7, 2.5, "ann", &Order{-450, true}, []uint16{1, 2}) }
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "source", "command", "more", "functions"),
    [
        (
            "shop.rs",
            RUST,
            ["rustc", "-g"],
            RUST_VALUES,
            ["shop::main", "shop::main::{{closure}}", "shop::wait"],
        ),
        ("shop.go", GO, ["go", "build", "-gcflags=-N -l"], {}, ["main.main", "main.wait"]),
    ],
    ids=["rust", "go"],
)
def test_the_plain_values_of_other_languages(offline, file, source, command, more, functions):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    local = {"GOTOOLCHAIN": "local", "GOPROXY": "off", "GOCACHE": str(BUILD / "tests/go")}
    offline.call(*command, offline.write(file, source), env=local)
    with waiting(offline, "./shop") as process:
        tasks = Path(f"/proc/{process.pid}/task")
        eventually(lambda: any(p.read_text().startswith("0 ") for p in tasks.glob("*/syscall")))
        (report,) = offline.rows("attach", str(process.pid), "--json")
    frames = [frame for thread in report["threads"] for frame in thread["frames"]]
    assert app_functions(frames) == functions
    shown = locals_of(frames)[functions[-1]]
    assert without_addresses(shown) == more | {
        "count": "-7",
        "rate": "2.5",
        "name": '"ann"',
        "order": "* -> {cents = -450, open = true}",
        "slice": "slice of length 2",
    }


def test_a_class_is_shown_where_its_unit_only_declares_it(offline):
    declared = "namespace shop { struct Cart { virtual ~Cart(); int items = 3; }; }\n"
    other = offline.write("cart.cc", declared + "shop::Cart::~Cart() {}")
    uses = """
        int fail(shop::Cart* cart, int* none) { return *none; }
        int main() { return fail(new shop::Cart, nullptr); }
    """
    offline.call("g++", "-g", offline.write("main.cc", declared + uses), other)
    state = crash_in_gdb(offline, "./a.out")
    (report,) = offline.rows("core", "dump", "--json")
    assert locals_of(crashed(report))["fail"] == state["frames"]["fail"]
    assert state["frames"]["fail"]["cart"].endswith(" -> {items = 3}")


def test_an_opaque_struct_is_shown_unless_its_name_has_two_meanings(offline):
    first = "struct db { int rows; } db = {3}; struct node { int key; } node = {4};"
    second = "struct node { double weight; } other;"
    uses = """
        extern struct db db;
        extern struct node node;
        int fail(struct db* known, struct node* unsure, int* none) { return *none; }
        int main() { return fail(&db, &node, 0); }
    """
    files = [offline.write(f"{at}.c", text) for at, text in enumerate([uses, second, first])]
    offline.call("gcc", "-g", *files)
    crash_in_gdb(offline, "./a.out")
    (report,) = offline.rows("core", "dump", "--json")
    shown = without_addresses(locals_of(crashed(report))["fail"])
    assert shown == {"known": "* -> {rows = 3}", "unsure": "*", "none": "0x0"}
