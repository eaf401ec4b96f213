"""The trail matches the interpreter's line events, and does not displace other tools."""

import json
import os
import textwrap

import pytest

WORK = """\
import asyncio, contextlib

def guard(a):
    while a:
        a -= 1
        if a == 5:
            break
    else:
        a = 9
    return a

def one_line_loops():
    n = 3
    while n: n -= 1
    for n in range(2): pass
    return [n * 2 for n in range(3) if n], {n: n for n in range(2)}, sum(n for n in range(2))

def numbers():
    yield 1
    yield from (2, 3)
    try:
        yield 4
    finally:
        n = 0

def handlers():
    for n in range(3):
        try:
            with contextlib.suppress(KeyError):
                {}[n] if n else [][n]
            continue
        except IndexError:
            n = (n and 1 or
                 max(n,
                     2))
        finally:
            n += 1

async def waits():
    for _ in range(2):
        await asyncio.sleep(0)

def thrown_into():
    def inner():
        try: yield
        except KeyError: yield
        finally: pass
    def outer():
        yield from inner()
    running = outer()
    next(running), running.throw(KeyError), running.close()

def main():
    thrown_into()
    guard(0); guard(2); guard(7)
    one_line_loops()
    list(numbers())
    handlers()
    class Local:
        size = sorted([2, 1], key=lambda n: -n)
    waiting = waits()
    for _ in waiting.__await__():
        pass
    import textwrap, tokenize, io
    list(tokenize.generate_tokens(io.StringIO(textwrap.fill("a b c " * 9, 12)).readline))
    return 1 / 0
"""
# Both programs run `main` once beforehand, so that imports and caches are equally warm.
ORACLE = """
    import json, sys, work
    lines = []
    def trace(frame, event, argument):
        if event == "line":
            lines.append([frame.f_code.co_filename, frame.f_code.co_name, frame.f_lineno])
        return trace
    for function in None, trace:
        sys.settrace(function)
        try:
            work.main()
        except ZeroDivisionError:
            sys.settrace(None)
    print(json.dumps(lines))
"""
TRAILED = """
    import sys, treefall, work
    for length in 0, {length}:
        treefall.init(trail=length)
        try:
            work.main()
        except ZeroDivisionError:
            if length:
                treefall.capture()
    assert treefall.flush(60)
"""
PROGRAM = """\
import os, sys, threading, treefall
def fail(name):
    try:
        step = 1
        raise ValueError(name)
    except ValueError:
        assert treefall.capture()
{}
assert treefall.flush(60)
"""
FAILING = [("fail", 3), ("fail", 4), ("fail", 5)]


def run(host, python, body):
    """The reports, by their messages."""
    host.run(python, PROGRAM.format(textwrap.dedent(body)))
    return {report["message"]: report for report in host.reports()}


def steps(report):
    return [(frame["function"], frame["line"]) for frame in report["trail"]]


def test_the_lines_are_those_of_settrace(host, python):
    host.write("work.py", WORK)
    oracle = json.loads(host.run(python, ORACLE).stdout)
    assert len(oracle) > 500
    for length in len(oracle), 7:
        host.run(python, TRAILED.format(length=length))
        report = host.reports()[-1]
        trail = [[frame["file"], frame["function"], frame["line"]] for frame in report["trail"]]
        assert trail == oracle[-length:] and report["trail_off"] is None
    assert report["trail"][-1]["source"] == "    return 1 / 0"


def test_it_is_off_by_default_and_can_be_turned_off_again(host, python):
    reports = run(
        host,
        python,
        """
        treefall.init()
        fail("default")
        treefall.init(trail=3)
        fail("on")
        treefall.init(trail=0)
        fail("off")
        assert sys.gettrace() is None
        assert sys.version_info < (3, 12) or not any(map(sys.monitoring.get_tool, range(6)))
        """,
    )
    assert steps(reports["on"]) == FAILING
    for name in "default", "off":
        assert (reports[name]["trail"], reports[name]["trail_off"]) == ([], None)


def test_an_unchanged_program_gets_it_by_a_variable(host, python):
    program = host.write("app.py", "a = 0\nwhile a:\n    break\nelse:\n    1 / a\n")
    host.cli("run", "--", python, program, env={"TREEFALL_TRAIL": "3"}, status=1)
    (report,) = host.wait_for(1)
    assert [frame["line"] for frame in report["trail"]] == [1, 2, 5]


def test_every_thread_has_its_own_trail(host, python):
    reports = run(
        host,
        python,
        """
        import _thread
        go, done = threading.Event(), threading.Event()
        early = threading.Thread(target=lambda: go.wait() and fail("early"))
        early.start()
        treefall.init(trail=1000)
        go.set()
        early.join()
        late = threading.Thread(target=fail, args=["late"])
        late.start()
        late.join()
        _thread.start_new_thread(lambda: fail("raw") or done.set(), ())
        done.wait()
        """,
    )
    for name in "early", "late", "raw":
        found = steps(reports[name])
        assert found[-3:] == FAILING and found.count(FAILING[0]) == 1
        assert "<module>" not in dict(found)


def test_the_agents_own_work_stays_out(host, python):
    reports = run(
        host,
        python,
        """
        treefall.init(trail=1000, before_send=lambda event: event)
        fail("first")
        treefall.add_breadcrumb("between")
        treefall.register_generated("<q>", generated="", source_map={"version": 3})
        with treefall.scope({"job": "a"}):
            fail("second")
        """,
    )
    trail = reports["second"]["trail"]
    assert {os.path.basename(frame["file"]) for frame in trail} == {"app.py"}
    assert [frame["line"] for frame in trail] == [10, 3, 4, 5, 6, 7, 11, 12, 13, 14, 3, 4, 5]


def test_the_trail_ends_at_the_raise_wherever_the_exception_is_reported(host, python):
    reports = run(
        host,
        python,
        """
        import concurrent.futures
        treefall.init(trail=2)
        def job():
            step = 1
            raise ValueError("job")
        error = concurrent.futures.ThreadPoolExecutor().submit(job).exception()
        treefall.capture(error)
        step = 2
        treefall.capture(ValueError("never raised"))
        """,
    )
    assert steps(reports["job"]) == [("job", 12), ("job", 13)]
    assert steps(reports["never raised"]) == [("<module>", 16), ("<module>", 17)]


@pytest.mark.parametrize("order", ["debugger first", "debugger later"])
def test_another_trace_function_stays_installed(host, python, order):
    start = ["sys.settrace(debugger)", "treefall.init(trail=3)"]
    reports = run(
        host,
        python,
        f"""
        seen = []
        def debugger(frame, event, argument):
            if event == "line" and frame.f_code is fail.__code__:
                seen.append(frame.f_lineno)
            return debugger
        {"; ".join(start if order == "debugger first" else reversed(start))}
        fail("debugged")
        assert sys.gettrace() is debugger and seen[:5] == [3, 4, 5, 6, 7]
        sys.settrace(None)
        fail("released")
        fail("resumed")
        """,
    )
    if python.version >= (3, 12):
        assert all(steps(report) == FAILING for report in reports.values())
    else:
        assert reports["debugged"]["trail"] == reports["released"]["trail"] == []
        assert "__main__.debugger" in reports["debugged"]["trail_off"]
        assert "not traced" in reports["released"]["trail_off"]
    assert (steps(reports["resumed"]), reports["resumed"]["trail_off"]) == (FAILING, None)


def test_a_tool_may_restore_what_gettrace_returned(host, python):
    reports = run(
        host,
        python,
        """
        treefall.init(trail=3)
        before = sys.gettrace()
        sys.settrace(lambda *_: None)
        sys.settrace(before)
        fail("after")
        """,
    )
    assert steps(reports["after"]) == FAILING


def test_with_no_free_tool_id_the_report_says_who_has_them(host, any_python):
    if any_python.version < (3, 12):
        pytest.skip("sys.monitoring came in 3.12")
    reports = run(
        host,
        any_python,
        """
        sys.monitoring.use_tool_id(3, "one")
        sys.monitoring.use_tool_id(4, "two")
        treefall.init(trail=3)
        fail("crowded")
        assert [*map(sys.monitoring.get_tool, range(6))] == [None, None, None, "one", "two", None]
        """,
    )
    assert reports["crowded"]["trail"] == [] and "two and one" in reports["crowded"]["trail_off"]


def test_where_an_audit_hook_forbids_it_the_report_says_so(host, python):
    reports = run(
        host,
        python,
        """
        def forbid(event, _):
            if event in ("sys.settrace", "sys.monitoring.register_callback"):
                raise PermissionError(event)
        sys.addaudithook(forbid)
        treefall.init(trail=3)
        fail("forbidden")
        """,
    )
    assert list(reports) == ["forbidden"] and "PermissionError" in reports["forbidden"]["trail_off"]


def test_a_forked_child_goes_on_from_its_parents_trail(host, python):
    reports = run(
        host,
        python,
        """
        import warnings; warnings.simplefilter("ignore"); treefall.init(trail=1000)
        threading.Thread(target=lambda: [0 for _ in iter(int, 1) if False], daemon=True).start()
        if os.fork() == 0:
            fail("child")
            os._exit(0 if treefall.flush(60) else 1)
        assert os.wait()[1] == 0
        fail("parent")
        """,
    )
    for name, lines in ("child", [10, 11, 12, 3, 4, 5]), ("parent", [10, 11, 14, 15, 3, 4, 5]):
        own = [frame for frame in reports[name]["trail"] if frame["in_app"]]
        assert [frame["line"] for frame in own] == lines


def test_it_keeps_no_frame_and_no_exception_alive(host, python):
    reports = run(
        host,
        python,
        """
        import gc, weakref
        gc.disable()
        treefall.init(trail=100)
        class Failure(Exception):
            pass
        alive = []
        def work():
            local = Failure()
            alive.append(weakref.ref(local))
            raise Failure("work")
        try:
            work()
        except Failure as error:
            alive.append(weakref.ref(error))
            treefall.capture()
        assert [each() for each in alive] == [None, None]
        """,
    )
    assert steps(reports["work"])[-1] == ("work", 18)
