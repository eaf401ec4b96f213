"""Builds programs that really crash, and compares reports of them with gdb's backtraces."""

import contextlib
import hashlib
import os
import re
import subprocess
from pathlib import Path

from harness import BUILD, TIMEOUT

PROGRAMS = Path(__file__).with_name("programs")
CRASHES = PROGRAMS / "crashes.cc"
OPTIMISED = ("-g", "-O2", "-fomit-frame-pointer")


def compiled(*flags, source=CRASHES, compiler="g++"):
    """Returns the path of a binary, which is built once for each source and set of flags."""
    name = hashlib.sha256(repr((compiler, flags, source, source.read_text())).encode()).hexdigest()[
        :16
    ]
    path = (
        BUILD / "tests/programs" / name / ("libcrashes.so" if "-shared" in flags else source.stem)
    )
    if not path.exists() or path.stat().st_mtime < source.stat().st_mtime:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"partial{os.getpid()}")
        subprocess.run([compiler, source, "-o", partial, "-Wl,--build-id", *flags], check=True)
        partial.rename(path)
    return path


def library():
    return compiled(*OPTIMISED, "-shared", "-fPIC")


def line_of(mark, source=CRASHES):
    lines = source.read_text().split("\n")
    (number,) = (at for at, line in enumerate(lines, 1) if line.endswith(f"// {mark}"))
    return number


def build_id(path):
    notes = subprocess.check_output(
        ["readelf", "--notes", path], text=True, stderr=subprocess.DEVNULL
    )
    return re.search(r"Build ID: (\w+)", notes)[1]


def crashed(report):
    """The frames of the thread that failed."""
    (thread,) = (thread for thread in report["threads"] if thread["crashed"])
    return thread["frames"]


def app_functions(frames):
    return [frame["function"] for frame in frames if frame["in_app"]]


@contextlib.contextmanager
def waiting(host, *command, **options):
    """Starts a process and waits for its first line. The process exits when its input closes."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=host.env, cwd=host.folder, **pipes, **options) as process:
        try:
            process.first_line = process.stdout.readline()
            assert process.first_line
            yield process
            process.stdin.close()
            process.wait(TIMEOUT)
        finally:
            process.kill()


GDB_FRAMES = """
import gdb
for thread in gdb.selected_inferior().threads():
    thread.switch()
    frame = gdb.newest_frame()
    while frame:
        if frame.type() != gdb.TAILCALL_FRAME:
            print("FRAME", thread.ptid[1], frame.pc(), frame.find_sal().line, frame.name())
        frame = frame.older()
"""


def gdb_frames(host, *target):
    """Maps each thread id to its frames as (address, line, function), outermost first."""
    script = host.write("frames.py", GDB_FRAMES)
    quiet = ["-nx", "-batch", "-iex", "set debuginfod enabled off", "-iex", "set auto-load off"]
    printed = host.call("gdb", *quiet, "-ex", "set backtrace past-main", *target, "-x", script)
    threads = {}
    for thread, pc, line, name in re.findall(
        r"^FRAME (\d+) (\d+) (\d+) (.*)", printed.stdout, re.M
    ):
        threads.setdefault(int(thread), []).insert(0, (int(pc), int(line) or None, name))
    return threads


def assert_agrees_with_gdb(report, threads):
    """Compares every address, and the line and function of every application frame."""
    assert sorted(thread["id"] for thread in report["threads"]) == sorted(threads)
    bias = {module["build_id"]: int(module["bias"], 16) for module in report["modules"]}
    for thread in report["threads"]:
        frames = [frame for frame in thread["frames"] if frame["language"] == "native"]
        expected = threads[thread["id"]]
        addresses = [bias[frame["build_id"]] + int(frame["address"], 16) for frame in frames]
        assert addresses == [pc for pc, _, _ in expected]
        for frame, (_, line, name) in zip(frames, expected):
            if frame["in_app"]:
                assert (frame["function"], frame["line"]) == (name.partition("(")[0], line)
