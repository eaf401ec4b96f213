"""`treefall core` on compressed, piped and truncated files and minidumps, with files from afar."""

import json
import re
import resource
import shutil
import signal
import struct
import subprocess
from pathlib import Path

import pytest
from harness import BUILD, SDK_PYTHON, Host, eventually
from native import PROGRAMS, assert_agrees_with_gdb, build_id, crashed, gdb_frames, line_of, waiting
from ports import free_address

CASES = PROGRAMS / "cores"
ROOT = Path(__file__).parents[2]
# A real crash of order.elf, as minidump-writer 0.13 wrote it.
MINIDUMP = ROOT / "tests/fuzz/cases/minidumps/order"
SHOP_FRAMES = [
    ("main", 8),
    ("checkout", line_of("checkout", CASES / "shop.c")),
    ("tax_rate", line_of("tax-rate", CASES / "tax.c")),
]
# Without the library, its exported names are still in the page of it that the core file has.
UNKNOWN = ("tax_rate", None)


@pytest.fixture
def offline(tmp_path):
    return Host(tmp_path, free_address())


def dump(host, program, status, **options):
    """Lets the kernel write `core` when the program crashes."""
    if Path("/proc/sys/kernel/core_pattern").read_text() != "core\n":
        pytest.skip("the kernel does not write core files to the working folder")
    allow = lambda: resource.setrlimit(resource.RLIMIT_CORE, (1 << 30, 1 << 30))  # noqa: E731
    host.call(program, status=status, preexec_fn=allow, **options)
    return next(host.folder.glob("core*")).rename(host.folder / "core")


def dump_shop(host):
    """Builds bin/shop and its library, and returns the content of its core file."""
    folder = host.folder / "bin"
    folder.mkdir()
    gcc = ["gcc", "-g", "-O1", "-Wl,--build-id"]
    host.call(*gcc, "-shared", "-fPIC", CASES / "tax.c", "-o", "bin/libtax.so")
    host.call(*gcc, CASES / "shop.c", "-o", "bin/shop", "-Lbin", "-ltax", f"-Wl,-rpath,{folder}")
    return dump(host, "bin/shop", -signal.SIGSEGV).read_bytes()


def read(host, *arguments, **options):
    return json.loads(host.cli("core", "--json", *arguments, **options).stdout)


def places(report):
    return [(frame["function"], frame["line"]) for frame in crashed(report) if frame["in_app"]]


def packed(tool, data):
    return subprocess.run([*tool.split(), "-c"], input=data, capture_output=True, check=True).stdout


def test_a_core_is_read_however_it_is_packed_or_cut(offline):
    core = dump_shop(offline)
    plain = read(offline, "core")
    assert (places(plain), plain["gaps"]) == (SHOP_FRAMES, [])
    assert_agrees_with_gdb(plain, gdb_frames(offline, "bin/shop", "core"))
    assert read(offline, "-", input=core)["threads"] == plain["threads"]

    for tool in ("zstd", "gzip", "xz -1", "lz4 -B4"):
        whole = packed(tool, core)
        for report in (
            read(offline, offline.write("packed", whole)),
            read(offline, "/dev/stdin", input=packed(tool, core[:3]) + packed(tool, core[3:])),
        ):
            assert (report["threads"], report["gaps"]) == (plain["threads"], [])
        cut = read(offline, "-", input=whole[: len(whole) * 3 // 4])
        assert places(cut)[-1] == SHOP_FRAMES[-1]
        assert [gap.split(" is cut off")[0] for gap in cut["gaps"]] == [
            "the compressed data",
            "the core file",
        ]
        assert "damaged" in read(offline, "-", input=whole + b"not compressed at all")["gaps"][0]
        assert "cut off" in offline.cli("core", "-", input=whole[:12], status=1).stderr

    cut = read(offline, offline.write("cut", core[:20_000]))
    assert (places(cut), cut["type"]) == (SHOP_FRAMES[-1:], "SIGSEGV")

    offline.call("gdb", "-nx", "-batch", "-ex=run", "-ex=gcore cut", "bin/shop")
    start = (offline.folder / "cut").read_bytes()[:20_000]
    assert "cut off after 20000 of" in offline.cli("core", "-", input=start, status=1).stderr


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("go"), reason="needs Go")
def test_a_go_core_is_unwound_through_its_signal_handler(offline):
    source = "package main\nvar price *int\nfunc main() { println(*price) }\n"
    env = {"GOTOOLCHAIN": "local", "GOCACHE": str(BUILD / "tests/go"), "GOTRACEBACK": "crash"}
    offline.call("go", "build", offline.write("shop.go", source), env=env)
    dump(offline, "./shop", -signal.SIGABRT, env=env)
    assert places(read(offline, "core")) == [("main.main", 3)]


def test_bad_input_is_explained(offline):
    windows = MINIDUMP.read_bytes().replace(struct.pack("<I", 0x8201), struct.pack("<I", 2))
    for data, words in [
        (b"", "standard input is empty"),
        (b"Segmentation fault\n", "is no core file or minidump"),
        (packed("zstd", bytes(1 << 20)), "is no core file or minidump"),
        (packed("gzip", (CASES / "order.elf").read_bytes()), "name that first"),
        (b"MDMP" + b"\xff" * 100, "has no threads"),
        (windows, "another system than Linux"),
    ]:
        assert words in offline.cli("core", "-", input=data, status=1).stderr
    assert "Is a directory" in offline.cli("core", ".", status=1).stderr
    assert "is no folder" in offline.cli("core", MINIDUMP, "--sysroot", "gone", status=1).stderr
    failed = offline.cli("core", "-", input=b"MDMP", env={"TMPDIR": "/proc"}, status=1)
    assert "set TMPDIR" in failed.stderr


def test_a_minidump_is_read_with_or_without_its_binary(offline):
    whole = MINIDUMP.read_bytes()
    for data in (whole, packed("xz", whole), whole[:14_000]):
        report = read(offline, "-", CASES / "order.elf", input=data)
        assert (report["type"], report["message"]) == (
            "SIGSEGV",
            "access to unmapped memory at 0x0: order->next is null",
        )
        assert places(report) == [("main", 15), ("total", 10)]
        assert any("cut off" in gap for gap in report["gaps"]) == (data == whole[:14_000])

    bare = read(offline, MINIDUMP)
    innermost = crashed(bare)[-1]
    assert (bare["pid"], bare["threads"][0]["name"]) == (20748, "order")
    assert innermost["build_id"] == build_id(CASES / "order.elf") and not innermost["function"]
    found = offline.call("addr2line", "-e", CASES / "order.elf", innermost["address"]).stdout
    assert re.search(r"order\.c:10\b", found) and "/srv/app/order" in bare["gaps"][0]


@pytest.mark.parametrize("flags", [["-Wl,--build-id"], ["-Wl,--build-id=none", "-no-pie"]])
def test_crashpads_minidump_is_unwound_through_the_c_library(offline, flags):
    source = CASES / "with_crashpad.c"
    offline.call("gcc", "-g", "-O2", *flags, source, "-o", "server")
    (handler,) = SDK_PYTHON.parents[1].glob("lib/*/site-packages/*/data/bin/crashpad_handler")
    offline.call("./server", handler, status=signal.SIGABRT)
    report = read(offline, *offline.folder.glob("dumps/*/*.dmp"))
    assert (report["type"], report["gaps"]) == ("SIGABRT", [])
    assert places(report) == [(name, line_of(name, source)) for name in ("main", "refuse")]


def test_files_come_from_a_sysroot_whose_links_stay_inside_it(offline, tmp_path):
    dump_shop(offline)
    root = tmp_path / "root"
    inside = root / str(offline.folder / "bin")[1:]
    shutil.move(offline.folder / "bin", inside)
    assert places(read(offline, "core"))[-1] == UNKNOWN
    report = read(offline, "core", "--sysroot", root)
    assert (places(report), report["gaps"]) == (SHOP_FRAMES, [])
    assert crashed(report)[-1]["source"].endswith("// tax-rate")

    # The library is now a link to a stripped file, whose debug file is in the sysroot too.
    outside = (inside / "libtax.so").rename(tmp_path / "real.so")
    (inside / "libtax.so").symlink_to(outside)
    assert places(read(offline, "core", "--sysroot", root))[-1] == UNKNOWN
    hex_id = build_id(outside)
    debug = root / f"usr/lib/debug/.build-id/{hex_id[:2]}/{hex_id[2:]}.debug"
    debug.parent.mkdir(parents=True)
    debug.symlink_to("../" * 40 + "tax.debug")
    offline.call("objcopy", "--only-keep-debug", outside, root / "tax.debug")
    offline.call("strip", outside, "-o", root / str(outside)[1:])
    report = read(offline, "core", "--sysroot", root)
    assert (places(report), report["gaps"]) == (SHOP_FRAMES, [])


def split_shop(host):
    """Replaces bin/ by stripped/ and debug/."""
    for folder in ("stripped", "debug"):
        (host.folder / folder).mkdir()
    for name in ("shop", "libtax.so"):
        host.call("objcopy", "--only-keep-debug", f"bin/{name}", f"debug/{name}.debug")
        host.call("strip", f"bin/{name}", "-o", f"stripped/{name}")
    shutil.rmtree(host.folder / "bin")


def test_files_come_from_the_daemons_uploads(host):
    dump_shop(host)
    expected = read(host, "core")["threads"][0]["frames"]
    split_shop(host)
    host.cli("upload", "debug")
    assert places(read(host, "core"))[-1] == SHOP_FRAMES[-1]
    host.cli("upload", "--binaries", "stripped")
    report = read(host, "core")
    assert (places(report), report["gaps"]) == (SHOP_FRAMES, [])
    assert [frame["address"] for frame in crashed(report)] == [f["address"] for f in expected]
    assert places(read(host, "core", "--project", "other"))[-1] == UNKNOWN

    host.cli("upload", CASES / "order.elf")
    assert places(read(host, MINIDUMP)) == [("main", 15), ("total", 10)]
    down = host.cli("core", "core", "--server", free_address())
    assert down.stderr.count("uploads are not used") == 1 and "SIGSEGV" in down.stdout


def test_files_come_from_debuginfod_only_if_its_variable_is_set(offline, tmp_path):
    dump_shop(offline)
    split_shop(offline)
    up, down = "http://127.0.0.1:8002", "http://127.0.0.1:8003"
    env = {"DEBUGINFOD_URLS": f"{down} {up}/", "DEBUGINFOD_CACHE_PATH": str(tmp_path / "cache")}
    # debuginfod listens on every interface, so it gets a network that has only loopback.
    if offline.call("unshare", "-rn", "true", status=None).returncode != 0:
        pytest.skip("needs a network namespace")
    script = "ip link set lo up; echo; exec debuginfod -F -d index.db -t 1 -p 8002 stripped debug"
    command = ["unshare", "-rn", "sh", "-c", script]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=offline.folder, env=offline.env, **pipes) as server:
        try:
            server.stdout.readline()
            enter = ["nsenter", "-U", "-n", "--preserve-credentials", "-t", str(server.pid)]

            def core(env=None):
                done = offline.call(*enter, "treefall", "core", "core", "--json", env=env)
                return places(json.loads(done.stdout)), done.stderr

            eventually(lambda: core(env)[0] == SHOP_FRAMES)
            warnings = core(env | {"DEBUGINFOD_CACHE_PATH": str(tmp_path / "other")})[1]
            assert warnings.count(down) == 1 and up not in warnings
            assert core() == ([UNKNOWN], "")
        finally:
            server.kill()
    assert places(read(offline, "core", env=env)) == SHOP_FRAMES  # From the cache.


def test_attach_gets_debug_files_from_debuginfod(offline):
    source = """
        #include <unistd.h>
        int main() {
          char key = 'k';
          return write(1, "\\n", 1) + read(0, &key, 1);
        }
    """
    offline.call("gcc", "-g", "-Wl,--build-id", offline.write("idle.c", source), "-o", "idle")
    served = offline.folder / "buildid" / build_id(offline.folder / "idle")
    served.mkdir(parents=True)
    offline.call("objcopy", "--only-keep-debug", "idle", served / "debuginfo")
    offline.call("strip", "idle")
    env = {"DEBUGINFOD_URLS": f"file://{offline.folder}"}
    with waiting(offline, "./idle") as process:
        printed = offline.cli("attach", str(process.pid), "--json", env=env).stdout
    frames = json.loads(printed)["threads"][0]["frames"]
    assert [frame["locals"] for frame in frames if frame["in_app"]] == [{"key": "107 'k'"}]


def test_the_documented_line_sends_each_core_that_systemd_logs(host):
    guide = (ROOT / "docs/guides/symbols.md").read_text().replace("\\\n", "")
    (line,) = re.findall(r"^ +journalctl .*?\| (grep .*)", guide, re.M | re.S)
    kept = host.write("coredump/core.shop.0.1f.7.1.zst", packed("zstd", dump_shop(host)))
    command = line.split("\n\n")[0].replace("/var/lib/systemd", str(host.folder))
    host.call("sh", "-c", command, input=f"{kept}\n{host.folder}/core\n".encode())
    assert places(host.report()) == SHOP_FRAMES
