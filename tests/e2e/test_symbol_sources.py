"""Names from zstd sections, MiniDebugInfo, split DWARF, JIT compilers and replaced binaries."""

import contextlib
import json
import os
import re
import shutil
import signal
from pathlib import Path

import pytest
from harness import Host, interpreters
from native import OPTIMISED, PROGRAMS, compiled, crashed, line_of, waiting
from ports import free_address

CASES = PROGRAMS / "cores"
INLINED = [
    ("shop::Ledger::Post", line_of("inlined-call")),
    ("shop::Ledger::Store", line_of("inlined-fault")),
]
LEDGER = """\
namespace shop {
[[gnu::always_inline]] inline void Store(int* cell, int cents) {
  if (cents > 5) *cell = cents;
}
[[gnu::noinline]] int Post(int* cell, int cents) {
  while (--cents > 0) Store(cell + cents, cents * cents);
  return cents;
}
}
"""
MAIN = """\
namespace shop { int Post(int*, int); }
int main(int argc, char**) { return shop::Post(nullptr, argc + 8) + 1; }
"""


@pytest.fixture
def offline(tmp_path):
    return Host(tmp_path, free_address())


def crash(host, *command):
    count = len(host.reports()) + 1
    host.cli("run", "--", *command, status=-signal.SIGSEGV)
    return host.wait_for(count)[-1]


def places(report):
    return [(frame["function"], frame["line"]) for frame in crashed(report) if frame["in_app"]]


def test_zstd_sections_are_read_on_the_host_and_in_an_upload(host):
    host.call("objcopy", "--compress-debug-sections=zstd", compiled(*OPTIMISED), "packed")
    assert "ZSTD" in host.call("readelf", "-t", "packed").stdout
    assert places(crash(host, "./packed", "inlined"))[-2:] == INLINED
    host.call("strip", "packed", "-o", "server")
    host.cli("upload", "packed")
    assert places(crash(host, "./server", "inlined"))[-2:] == INLINED


def test_minidebuginfo_gives_names_on_the_host_and_in_an_upload(host):
    host.call("objcopy", "--only-keep-debug", compiled(*OPTIMISED), "names")
    host.call("strip", "--strip-debug", "names")
    host.call("xz", "names")
    host.call("strip", compiled(*OPTIMISED), "-o", "server")
    host.call("objcopy", "--add-section", ".gnu_debugdata=names.xz", "server", "mini")
    assert places(crash(host, "./mini", "inlined"))[-1] == ("shop::Ledger::Post", None)
    host.cli("upload", "mini")
    assert places(crash(host, "./server", "inlined"))[-1] == ("shop::Ledger::Post", None)


@pytest.mark.parametrize(
    ("compiler", "packer"),
    [("g++ -gdwarf-4", "dwp"), ("g++ -gdwarf-5", "llvm-dwp-19"), ("clang++-19", "llvm-dwp-19")],
)
def test_split_dwarf_gives_the_inlined_frames(host, compiler, packer):
    expected = [("main", 2), ("shop::Post", 6), ("shop::Store", 3)]
    sources = [host.write("main.cc", MAIN), host.write("ledger.cc", LEDGER)]
    host.call(*compiler.split(), "-g", "-O2", "-gsplit-dwarf", "-c", *sources)
    host.call("g++", "main.o", "ledger.o", "-o", "server", "-Wl,--build-id")
    host.call(packer, "main.dwo", "ledger.dwo", "-o", "package")
    host.call("objcopy", "--compress-debug-sections=zstd", "ledger.dwo")
    assert places(crash(host, "./server")) == expected

    (host.folder / "kept").mkdir()
    for name in ("main.dwo", "ledger.dwo"):
        shutil.move(host.folder / name, host.folder / "kept")
    shutil.copy(host.folder / "package", host.folder / "server.dwp")
    assert places(crash(host, "./server")) == expected

    (host.folder / "server.dwp").unlink()
    assert places(crash(host, "./server")) == [("main", 2), ("shop::Post", 3)]
    host.call("strip", "server", "-o", "bare")
    crash(host, "./bare")
    host.cli("upload", "server")
    host.cli("upload", "kept" if packer == "dwp" else "package")
    assert [places(report) for report in host.reports()] == [expected] * 4


@contextlib.contextmanager
def with_perf_map(host, *command):
    with waiting(host, *command) as process:
        try:
            yield process
        finally:
            Path(f"/tmp/perf-{process.pid}.map").unlink(missing_ok=True)


def functions(host, process, *prefix):
    report = json.loads(host.call(*prefix, "treefall", "attach", str(process.pid), "--json").stdout)
    return [[frame["function"] or "" for frame in each["frames"]] for each in report["threads"]]


def test_a_perf_map_names_nodes_frames(offline):
    program = offline.write(
        "app.js",
        """
        const fs = require("fs");
        function restock() { fs.writeSync(1, "ready\\n"); fs.readSync(0, Buffer.alloc(1)); }
        function serve() { restock(); }
        serve();
        """,
    )
    flags = ["--perf-basic-prof", "--interpreted-frames-native-stack"]
    with with_perf_map(offline, "node", *flags, program) as process:
        main = " | ".join(functions(offline, process)[0])
    assert re.search(r"node::Start.*serve \S*app\.js.*restock \S*app\.js", main), main


@pytest.mark.skipif(not shutil.which("javac"), reason="needs a JDK")
def test_a_perf_map_names_the_jvms_frames(offline):
    source = """
        class App {
          static int restock() throws Exception {
            System.out.println("ready");
            return System.in.read();
          }
          public static void main(String[] arguments) throws Exception { restock(); }
        }
        """
    offline.call("javac", offline.write("App.java", source))
    flags = ["-XX:+PreserveFramePointer", "-Xcomp", "-XX:TieredStopAtLevel=1", "-XX:-Inline"]
    flags += ["-XX:CompileCommand=quiet", "-XX:CompileCommand=compileonly,App::*"]
    with with_perf_map(offline, "java", *flags, "App") as process:
        offline.call("jcmd", str(process.pid), "Compiler.perfmap")
        stacks = "\n".join(" | ".join(stack) for stack in functions(offline, process))
    assert re.search(r"JavaMain.*App\.main.*App\.restock", stacks), stacks


def test_cpythons_perf_trampolines_do_not_end_the_native_stack(offline):
    python = next(path for version, path in interpreters().items() if version >= (3, 12))
    program = "def restock(): print(flush=True); open(0).read()\ndef serve(): restock()\nserve()"
    with with_perf_map(offline, python, "-X", "perf", "-c", program) as process:
        (stack,) = functions(offline, process)
    named = [name.split(":<")[0] for name in stack if re.search("serve|restock", name)]
    assert (stack[0], named) == ("_start", ["py::serve", "serve", "py::restock", "restock"])


def test_gdbs_jit_interface_gives_functions_and_lines(host):
    source = CASES / "jitted.c"
    host.call("clang-19", "-g", "-emit-llvm", "-c", source, "-o", "jitted.bc")
    core = ["-ex", "run", "-ex", "gcore core", "-iex", "set debuginfod enabled off", "-readnever"]
    host.call("gdb", "-nx", "-batch", *core, "--args", "lli-19", "-jit-kind=mcjit", "jitted.bc")
    host.cli("core", "core", "--send")
    assert places(host.report())[-2:] == [
        (name, line_of(name, source)) for name in ("main", "lookup")
    ]


def test_a_replaced_program_and_library_keep_their_names(offline):
    gcc = ["gcc", "-g", "-O1", "-Wl,--build-id"]
    offline.call(*gcc, "-shared", "-fPIC", CASES / "tax.c", "-o", "libtax.so")
    offline.call(*gcc, CASES / "shop.c", "-o", "shop", "-L.", "-ltax", "-Wl,-rpath,$ORIGIN")
    # Without these capabilities, as for any user but root, a deleted library cannot be opened.
    limited = ["setpriv", "--bounding-set=-sys_admin,-checkpoint_restore"] * (os.getuid() == 0)
    with waiting(offline, *limited, "./shop", "wait") as process:
        for name in ("shop", "libtax.so"):
            (offline.folder / name).unlink()
        shutil.copy(compiled(*OPTIMISED), offline.folder / "shop")
        (stack,) = functions(offline, process, *limited)
    assert stack[stack.index("main") :][:3] == ["main", "checkout", "tax_rate"]
