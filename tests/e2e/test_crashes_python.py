"""Fatal signals and hangs in Python programs: frames that are read from outside."""

import json
import os
import signal

import pytest
from harness import dotted, eventually, supported
from native import app_functions, crashed, library, waiting

START = f"""\
import ctypes, json, os, sys, threading, time, traceback, treefall
native = ctypes.PyDLL({str(library())!r})
"""

# Prints the interpreter's own view of the stack just before it crashes.
MIXED_STACK = """
treefall.init(release="1.0", tags={"region": "eu"})
treefall.set_tag("job", "a\\0b")

def rest(started):
    started.set(); time.sleep(600)

class Cart:
    def total(self, quantity, password="hunter2hunter2"):
        label, ratio, big = "café 🛒", 0.5, -(2**70)
        lines = [1, (None,), {"sku": b"tea", "api_key": "k-123456789"}]
        echo = f"tried {password}"
        return next(map(lambda _: checkout(quantity), [0]))

def checkout(quantity):
    def steps():
        yield native.call_back(ctypes.CFUNCTYPE(None)(price))
    list(steps())

def stack():
    return map(tuple, traceback.extract_stack()[:-1])

def price():
    print(json.dumps([each[2:0:-1] for each in stack()]), flush=True); native.outer()

started = threading.Event()
threading.Thread(target=rest, args=[started], daemon=True).start()
started.wait()
Cart().total(3)
"""


def crash(host, python, program, *flags, number=signal.SIGSEGV):
    done = host.call(python, *flags, host.write("app.py", START + program), status=-number)
    return done, host.wait_for(1)[0]


def python_frames(frames):
    return [frame for frame in frames if frame["language"] == "python"]


def test_python_frames_are_interleaved_with_native_ones(host, python):
    done, report = crash(host, python, MIXED_STACK)
    frames = crashed(report)
    places = [[frame["function"], frame["line"]] for frame in python_frames(frames)]
    assert places == json.loads(done.stdout)
    assert app_functions(frames) == [
        *("<module>", "total", "<lambda>", "checkout", "steps"),
        *("call_back", "price", "outer", "middle", "write_null"),
    ]
    last = python_frames(frames)[-1]
    if python.version >= (3, 11):
        assert last["source"][last["column"] : last["end_column"]] == "native.outer()"
    assert report["runtime"] == {"name": "cpython", "version": dotted(python.version)}
    assert (report["release"], report["tags"]) == ("1.0", {"region": "eu", "job": "a\0b"})
    assert report["gaps"] == []

    (total,) = (frame for frame in frames if frame["function"] == "total")
    assert total["locals"] == {
        "self": "<Cart>",
        "quantity": "3",
        "password": "[masked]",
        "label": repr("café 🛒"),
        "ratio": "0.5",
        "big": repr(-(2**70)),
        "lines": "[1, (None,), {'sku': b'tea', 'api_key': [masked]}]",
        "echo": "'tried [masked]'",
    }
    assert "hunter2" not in host.cli("show", report["id"], "--all-frames").stdout
    main, other = report["threads"]
    assert (main["id"], main["holds_gil"], other["holds_gil"]) == (report["pid"], True, False)
    assert app_functions(other["frames"]) == ["rest"]


def test_without_ptrace_every_thread_still_has_its_python_frames(host, python):
    _, report = crash(host, python, "native.forbid_ptrace(0)" + MIXED_STACK)
    assert app_functions(crashed(report))[-5:-3] == ["call_back", "price"]
    (other,) = (thread for thread in report["threads"] if not thread["crashed"])
    assert app_functions(other["frames"]) == ["rest"] and other["id"] > report["pid"]
    assert "ptrace is denied" in report["gaps"][0]


@pytest.mark.parametrize(
    "order", ["faulthandler.enable(); treefall.init()", "treefall.init(); faulthandler.enable()"]
)
@pytest.mark.parametrize(
    ("scenario", "number"), [("inlined", signal.SIGSEGV), ("abort", signal.SIGABRT)]
)
def test_faulthandler_still_prints_and_hides_nothing(host, any_python, order, scenario, number):
    program = f"import faulthandler\n{order}\nnative.fail(b'{scenario}')"
    done, report = crash(host, any_python, program, number=number)
    assert done.stderr.count("Fatal Python error") == 1
    assert not any("faulthandler" in (frame["function"] or "") for frame in crashed(report))
    if scenario == "inlined":
        assert (crashed(report)[-1]["function"], report["fault_address"]) == (
            "shop::Ledger::Store",
            "0x8",
        )


@pytest.mark.parametrize(
    "start",
    [
        "t = threading.Thread(target=native.overflow, args=[0]); t.start(); t.join()",
        "import shutil; ctypes.CDLL(shutil.copy(native._name, './b.so')).overflow_on_a_thread()",
    ],
)
def test_a_stack_overflow_on_any_thread(host, python, start):
    _, report = crash(host, python, f"treefall.init()\n{start}")
    assert report["message"].startswith("stack overflow")
    frames = crashed(report)
    assert app_functions(frames)[0] == "overflow" and any(
        frame["omitted_before"] for frame in frames
    )


def test_an_unchanged_program_is_reported_once_by_its_own_statement(host, python):
    host.write("app.py", "import ctypes\n\ndef peek():\n    return ctypes.string_at(0)\n\npeek()\n")
    host.cli("run", "--", python, "app.py", status=-signal.SIGSEGV)
    (report,) = host.wait_for(1)
    assert app_functions(crashed(report)) == ["<module>", "peek"]
    (issue,) = host.rows("issues", "--json")
    assert issue["key"]["parts"][0]["statements"][0]["text"] == "return ctypes.string_at(0)"


def test_one_crash_is_one_issue_on_every_interpreter(host):
    program = host.write(
        "app.py", START + "treefall.init()\ndef f():\n    ctypes.string_at(0)\nf()"
    )
    for python in supported().values():
        host.call(python, program, status=-signal.SIGSEGV)
    host.wait_for(len(supported()))
    assert len(host.rows("issues", "--json")) == 1


def test_a_forked_child_is_reported_with_its_own_pid(host, python):
    program = (
        "treefall.init()\nchild = os.fork() or native.outer()\nprint(child, os.wait()[1] & 127)"
    )
    child, number = host.run(python, START + program).stdout.split()
    (report,) = host.wait_for(1)
    assert (report["pid"], int(number)) == (int(child), signal.SIGSEGV)
    assert [app_functions(thread["frames"])[0] for thread in report["threads"]] == ["<module>"]


@pytest.mark.parametrize("junk", ["0x41", "0xff", "0"])
def test_damaged_memory_leaves_the_frames_that_can_be_read(host, python, junk):
    program = f"""
treefall.init()
def inner(victim):
    ctypes.memset(id(victim) + 8, {junk}, 160); native.outer()
def outer():
    inner(sys._getframe().f_code)
outer()
"""
    _, report = crash(host, python, program)
    assert app_functions(crashed(report))[-4:] == ["inner", "outer", "middle", "write_null"]
    assert "damaged" in report["gaps"][0]


def test_settings_hold_for_a_crash_too(host, any_python):
    program = """
treefall.init(source=False, columns=False, before_send=lambda event: event)
treefall.set_user(id="7")
treefall.add_breadcrumb("private")
def f(amount):
    native.outer()
f(3)
"""
    _, report = crash(host, any_python, program)
    assert (report["user"], report["breadcrumbs"]) == (None, [])
    for field in ("source", "locals", "column"):
        assert not any(frame[field] for frame in crashed(report))


def test_signals_can_be_left_alone(host, any_python):
    host.write("app.py", START + "treefall.init(signals=False)\nnative.outer()")
    host.cli("run", "--", any_python, "app.py", status=-signal.SIGSEGV)
    assert host.reports() == []


def test_a_file_that_changed_since_is_not_shown(host, any_python):
    program = "treefall.init()\ntime.sleep(0.05)\nopen(__file__, 'a').write('#')\nnative.outer()"
    (frame,) = python_frames(crashed(crash(host, any_python, program)[1]))
    assert (frame["source"], frame["source_changed"]) == (None, True)


HANGS = """
treefall.init(hang_after=0.1, tags={"region": "eu"})
def stuck(turn):
    treefall.heartbeat(); native.read(0, ctypes.create_string_buffer(1), 1)
print("ready", flush=True)
stuck(1)
stuck(2)
"""


def turns_of(host):
    """The `turn` of each report from inside `stuck`. A slow start may be reported as a hang too."""
    frames = [frame for report in host.reports() for frame in crashed(report)]
    return [frame["locals"]["turn"] for frame in frames if frame["function"] == "stuck"]


def test_each_stall_is_dumped_once_even_with_the_gil_held(host, python):
    with waiting(host, python, host.write("app.py", START + HANGS)) as process:
        eventually(lambda: turns_of(host) == ["1"])
        print(end="x", file=process.stdin, flush=True)
        eventually(lambda: "2" in turns_of(host))
    assert process.returncode == 0 and turns_of(host) == ["1", "2"]
    report = host.reports()[-1]
    assert (report["type"], report["signal"], report["tags"]) == ("Hang", None, {"region": "eu"})
    assert report["threads"][0]["holds_gil"]
    assert report["issues"] == host.reports()[-2]["issues"]


def watchdogs_of(pid):
    found = []
    for name in filter(str.isdigit, os.listdir("/proc")):
        try:
            with open(f"/proc/{name}/cmdline") as file:
                found += [name] * (file.read().split("\0")[1:3] == ["watch", str(pid)])
        except OSError:
            pass
    return found


def test_the_watchdog_is_not_a_child_and_ends_with_its_process(host, any_python):
    program = """
treefall.init(hang_after=3600)
try:
    os.wait()
except ChildProcessError:
    print("no child", flush=True)
sys.stdin.read()
os._exit(0)
"""
    with waiting(host, any_python, host.write("app.py", START + program)) as process:
        assert eventually(lambda: watchdogs_of(process.pid))
    eventually(lambda: not watchdogs_of(process.pid))
    assert host.reports() == []


@pytest.mark.parametrize("value", ["0", "'5'", "float('nan')"])
def test_a_wrong_hang_after_is_refused(host, any_python, value):
    done = host.run(any_python, f"import treefall; treefall.init(hang_after={value})", status=1)
    assert "Error: hang_after" in done.stderr


@pytest.mark.parametrize("under", [(), ("treefall", "run", "--")])
def test_the_handler_outlives_a_faulthandler_that_came_before_it(host, any_python, under):
    program = START + "treefall.init(); import faulthandler; faulthandler.disable(); native.outer()"
    app = host.write("app.py", program)
    host.call(*under, any_python, "-X", "faulthandler", app, status=-signal.SIGSEGV)
    assert app_functions(crashed(host.wait_for(1)[0]))[-1] == "write_null"


def test_a_sent_signal_that_the_program_survives_does_not_hide_a_crash(host, any_python):
    program = """
import signal
signal.signal(signal.SIGTRAP, lambda *_: None)
treefall.init()
os.kill(os.getpid(), signal.SIGTRAP)
native.outer()
"""
    host.run(any_python, START + program, status=-signal.SIGSEGV)
    assert [report["type"] for report in host.wait_for(1)] == ["SIGSEGV"]


def test_a_smashed_stack_keeps_its_python_frames(host, python):
    program = """
treefall.init()
def inner(): native.smash_the_stack()
def outer(depth): list(map(outer, [depth - 1])) if depth else inner()
outer(20)
"""
    _, report = crash(host, python, program)
    names = [frame["function"] for frame in python_frames(crashed(report))]
    assert names == ["<module>", *["outer"] * 21, "inner"]


def test_what_a_secret_container_holds_is_masked_elsewhere(host, any_python):
    program = """
treefall.init()
def pay(credentials):
    line = f"sent {credentials['prod'][0]}"
    native.outer()
pay({"prod": ["zq81-" + "kk2Lm9x"]})
"""
    _, report = crash(host, any_python, program)
    assert python_frames(crashed(report))[-1]["locals"]["line"] == "'sent [masked]'"


@pytest.mark.parametrize("name", ["rules.dsl", "rules.py"])
def test_generated_code_gets_no_line_of_the_text_that_it_was_made_from(host, any_python, name):
    made_from = host.write(name, "one\ntwo\nthree\n")
    program = f"""
time.sleep(0.05); treefall.init()
exec(compile("def rule():\\n    native.outer()", {str(made_from)!r}, "exec"))
rule()
"""
    _, report = crash(host, any_python, program)
    last = python_frames(crashed(report))[-1]
    assert (last["function"], last["line"], last["source"]) == ("rule", 2, None)
    assert "generated code" in report["gaps"][0]


@pytest.mark.parametrize("megabytes", [120, 200, 400])
def test_a_limit_on_address_space_loses_no_report(host, any_python, megabytes):
    program = f"""
import resource
resource.setrlimit(resource.RLIMIT_AS, ({megabytes} << 20,) * 2)
treefall.init()
treefall.capture(ValueError("limited"))
"""
    host.run(any_python, START + program)
    host.run(any_python, "import treefall; treefall.init(); treefall.flush()")
    assert host.wait_for(1)[0]["message"] == "limited"
