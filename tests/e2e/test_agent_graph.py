"""The graph of exceptions, and the limits that cut it."""

import textwrap

import pytest
from harness import ROOT

PRELUDE = f"""
import sys, treefall
if sys.version_info < (3, 11):
    sys.path.append({str(ROOT / "build/backport")!r})
    from exceptiongroup import ExceptionGroup

def caught(function, *arguments):
    try:
        function(*arguments)
    except BaseException as error:
        return error
"""


def capture(host, python, program, settings=""):
    """Run a program that leaves an exception in `error`, and return that exception's report."""
    end = f"treefall.init({settings})\nassert treefall.capture(error) and treefall.flush(100)\n"
    host.run(python, PRELUDE + textwrap.dedent(program) + end)
    return host.report()


def test_each_exception_appears_once_with_every_link(host, python):
    report = capture(
        host,
        python,
        """
        shared = caught(int, "x")
        shared.__notes__ = ["one", "two"]
        hidden = ExceptionGroup("hidden", [shared])
        error = ValueError("top")
        inner = ExceptionGroup("inner", [shared, error])
        error.__cause__ = ExceptionGroup("cause", [shared, inner])
        error.__context__ = hidden
        shared.__context__ = error
        """,
    )
    exceptions = report["exceptions"]
    top = exceptions[0]
    cause, hidden = exceptions[top["cause"]], exceptions[top["context"]]
    shared, inner = cause["children"]
    assert len(exceptions) == 5 and top["suppress_context"]
    assert (hidden["type"], hidden["children"]) == ("ExceptionGroup", [shared])
    assert exceptions[inner]["children"] == [shared, 0]
    assert (exceptions[shared]["context"], exceptions[shared]["notes"]) == (0, ["one", "two"])
    assert [frame["function"] for frame in exceptions[shared]["frames"]] == ["caught"]


def test_a_str_that_raises_gives_the_interpreters_placeholder(host, python):
    program = """
        class Odd(Exception):
            def __str__(self):
                raise SystemExit
        error = Odd()
        """
    done = host.run(
        python,
        textwrap.dedent(program)
        + "import traceback, treefall\n"
        + "treefall.init(); treefall.capture(error); treefall.flush(60)\n"
        + "print(*traceback.format_exception_only(Odd, error), end='')",
    )
    assert f"Odd: {host.report()['message']}\n" == done.stdout


def test_nul_in_a_message_and_the_report_after_it(host, python):
    host.run(
        python,
        r"""
        import treefall
        treefall.init()
        treefall.capture(ValueError("before\0after \udcff"), tags={"a\0b": "\ud800"})
        treefall.capture(ValueError("ordinary"))
        assert treefall.flush(60)
        """,
    )
    odd, ordinary = host.reports()
    assert (odd["message"], odd["tags"]) == ("before\0after \\udcff", {"a\0b": "\\ud800"})
    assert ordinary["message"] == "ordinary"


def test_a_group_of_ten_thousand_arrives_whole(host, any_python):
    report = capture(
        host,
        any_python,
        """
        def work(number):
            raise KeyError(number)
        error = ExceptionGroup("many", [caught(work, number) for number in range(10_000)])
        """,
    )
    members = [report["exceptions"][index] for index in report["exceptions"][0]["children"]]
    assert [member["frames"][-1]["locals"]["number"] for member in members] == [
        str(number) for number in range(10_000)
    ]
    assert report["cuts"] == {}


def test_exceptions_past_the_limit_are_counted(host, any_python):
    program = "error = ExceptionGroup('many', [KeyError(number) for number in range(100_050)])\n"
    report = capture(host, any_python, program)
    assert len(report["exceptions"]) == 100_000
    assert report["exceptions"][0]["children_omitted"] == 51
    assert report["cuts"] == {"max_exceptions": 51}


def test_a_long_chain_needs_no_deep_stack(host, python):
    program = """
        error = None
        for number in range(20_000):
            cause, error = error, ValueError(number)
            error.__cause__ = cause
        import atexit, os
        atexit.register(os._exit, 0)  # Freeing the chain would overflow the stack on 3.9.
        """
    assert capture(host, python, program)["exceptions"][-1]["message"] == "0"


def test_a_huge_message_is_cut_and_marked(host, python):
    report = capture(host, python, "error = ValueError('é' * 50_000_000)\n")
    message = report["exceptions"][0]["message"]
    assert message == "é" * ((65536 - 8) // 2) + "...[cut]"
    assert report["cuts"] == {"max_message_bytes": 1}


def test_a_report_too_large_for_one_request_is_cut_to_fit(host, any_python):
    program = """
        text = "x" * 60_000
        error = ExceptionGroup("large", [ValueError(text) for _ in range(2000)])
        """
    report = capture(host, any_python, program)
    assert len(report["exceptions"]) == 2001 and report["cuts"]["report_size"] > 0
    assert len(report["exceptions"][1]["message"]) == 60_000
    assert report["exceptions"][-1]["message"].endswith("x...[cut]")


DEEP = """
    import types
    def outermost(): return sys._getframe()
    def ping(): return sys._getframe()
    def pong(): return sys._getframe()
    def innermost(): return sys._getframe()
    frames = [outermost(), *{middle}, innermost()]
    traceback = None
    for frame in reversed(frames):
        traceback = types.TracebackType(traceback, frame, frame.f_lasti, frame.f_lineno)
    error = ValueError().with_traceback(traceback)
"""


def test_a_stack_over_the_limit_folds_its_repeats_and_loses_nothing(host, python):
    report = capture(host, python, DEEP.format(middle="[ping()] * 50_000"))
    frames = report["exceptions"][0]["frames"]
    assert [(frame["function"], frame["repeats"]) for frame in frames] == [
        ("outermost", 0),
        ("ping", 49_999),
        ("innermost", 0),
    ]
    assert "[Previous line repeated 49997 more times]" in host.traceback(report["id"])


def test_a_stack_that_does_not_fold_keeps_both_ends(host, any_python):
    report = capture(host, any_python, DEEP.format(middle="[ping(), pong()] * 25_000"))
    frames = report["exceptions"][0]["frames"]
    assert (len(frames), frames[0]["function"]) == (10_000, "outermost")
    assert frames[-1]["function"] == "innermost"
    assert frames[5000]["omitted_before"] == report["cuts"]["max_frames"] == 40_002


def test_an_interpreter_newer_than_the_agent_sends_positions_and_reads_locals(host, any_python):
    if any_python.version < (3, 13):
        pytest.skip("only from 3.13 are locals read as they will be on later versions")
    host.run(
        any_python,
        """
        import treefall
        def divide(count):
            return 1 + 1 / count
        for minor in (treefall._startup.MINOR, 99):
            treefall._startup.MINOR = minor
            treefall.init()
            try:
                divide(0)
            except ZeroDivisionError:
                treefall.capture()
        assert treefall.flush(60)
        """,
    )
    known, newer = (report["exceptions"][0]["frames"][-1] for report in host.reports())
    assert newer == known and (newer["column"], newer["locals"]) == (15, {"count": "0"})
