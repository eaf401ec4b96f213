"""Which failures of real interpreters share an issue, and which do not."""

import textwrap

import pytest
from harness import ROOT, supported

PRELUDE = f"""
import sys, treefall
if sys.version_info < (3, 11):
    sys.path.append({str(ROOT / "build/backport")!r})
    from exceptiongroup import ExceptionGroup

def caught(function, *arguments):
    try:
        function(*arguments)
    except Exception as error:
        return error

def throw(error):
    raise error

def report(case, function, *arguments, **options):
    treefall.capture(caught(function, *arguments), tags={{"case": case}}, **options)

treefall.init()
"""


def run(host, python, program, name="app.py"):
    text = PRELUDE + textwrap.dedent(program) + "\nassert treefall.flush(100)\n"
    host.call(python, host.write(name, text))


def cases_by_issue(host):
    """For each issue, the cases of its reports, in order of name."""
    found = {}
    for report in host.reports():
        for issue in report["issues"]:
            found.setdefault(issue, []).append(report["tags"]["case"])
    return sorted(map(sorted, found.values()))


def only_issue(host):
    (row,) = host.rows("issues", "--json")
    return host.rows("issue", row["id"], "--json")[0]


def test_one_issue_across_shifted_lines_formatting_secrets_and_folders(host, any_python):
    before = """
        def total(cart):
            return cart['price'] + len(dict(password='hunter2-old'))
        report("41", total, {})
    """
    after = """
        import os

        def total(cart):
            os.getpid()
            return (
                cart["price"]  # Gross.
                + len(dict(password="a-much-longer-one-9",))
            )
        report("42", total, {})
    """
    run(host, any_python, before, "releases/41/app.py")
    run(host, any_python, after, "releases/42/app.py")
    assert cases_by_issue(host) == [["41", "42"]]


def test_one_issue_across_versions_of_python(host):
    program = """
        import contextlib, dataclasses, functools, json

        def comprehension():
            return [{key: {}[key] for key in row} for row in ["a"]]

        def generator():
            return sum({}[key] for key in "a")

        def long_statement():
            return max(
                1,
                int(
                    "x"
                ),
            )

        def with_exit():
            with contextlib.ExitStack() as stack:
                stack.callback(int, "x")
                print(end="")

        def decorator():
            @functools.partial(int, "x")
            @staticmethod
            def inner():
                pass

        def in_lambda():
            (lambda: [1 / n for n in [0]])()

        def in_library():
            json.loads("{")

        def overflow():
            return [overflow() for _ in "a"]

        def generated():
            @dataclasses.dataclass(frozen=True)
            class Point:
                x: int
            Point(1).x = 2

        for case in (comprehension, generator, long_statement, with_exit, decorator, in_lambda,
                     in_library, overflow, generated):
            report(case.__name__, case)
    """
    for python in supported().values():
        run(host, python, program)
    issues = cases_by_issue(host)
    assert issues == [[cases[0]] * len(supported()) for cases in issues]
    assert len(issues) == 9


def test_one_issue_across_callers_depths_and_implicit_contexts(host, python):
    program = """
        def descend(depth):
            if depth == 0:
                raise ValueError(depth)
            descend(depth - 1)

        def while_handling():
            try:
                {}["a"]
            except KeyError:
                descend(0)

        report("a", descend, 0)
        report("b", descend, 200)
        report("c", lambda: descend(3))
        report("d", while_handling)
    """
    run(host, python, program)
    assert cases_by_issue(host) == [["a", "b", "c", "d"]]


def test_an_overflow_is_one_issue_wherever_it_lands(host, python):
    program = """
        def note(n):
            return str(n)

        def even(n):
            note(n)
            return odd(n + 1)

        def odd(n):
            return even(n + 1)

        def alone(n):
            note(n)
            alone(n + 1)

        def under(depth, function):
            return under(depth - 1, function) if depth else function(0)

        for depth in (0, 1, 2, 101):
            report("mutual", under, depth, even)
            report("direct", under, depth, alone)
    """
    run(host, python, program)
    assert cases_by_issue(host) == [["direct"] * 4, ["mutual"] * 4]


def test_one_issue_bare_in_a_task_group_and_in_five_groups(host, python):
    if python.version < (3, 11):
        pytest.skip("asyncio.TaskGroup is new in 3.11")
    program = """
        import asyncio

        async def work():
            {}["a"]

        async def nested(levels):
            async with asyncio.TaskGroup() as group:
                group.create_task(nested(levels - 1) if levels > 1 else work())

        report("bare", asyncio.run, work())
        report("five", asyncio.run, nested(5))
        report("one", asyncio.run, nested(1))
    """
    run(host, python, program)
    assert cases_by_issue(host) == [["bare", "five", "one"]]
    assert only_issue(host)["type"] == "KeyError"


def test_a_member_captured_alone_is_in_the_issue_it_has_in_its_group(host, python):
    program = """
        def fail():
            members = [caught(int, "x"), caught(int, "y"), OSError("never raised")]
            raise ExceptionGroup("all", members)

        report("group", fail)
        try:
            fail()
        except ExceptionGroup as group:
            for member in group.exceptions[1:]:
                treefall.capture(member, tags={"case": type(member).__name__})
    """
    run(host, python, program)
    assert cases_by_issue(host) == [["OSError", "group"], ["ValueError", "group"]]


def test_another_type_statement_or_class_is_another_issue(host, python):
    program = """
        def two(first):
            if first:
                raise ValueError("first")
            raise ValueError("second")

        class Card:
            def pay(self):
                raise NotImplementedError

        class Cash:
            def pay(self):
                raise NotImplementedError

        report("a", throw, KeyError())
        report("b", throw, OSError())
        report("c", two, True)
        report("d", two, False)
        report("e", Card().pay)
        report("f", Cash().pay)
    """
    run(host, python, program)
    assert cases_by_issue(host) == [[case] for case in "abcdef"]


def test_two_raises_over_one_cause_and_one_over_two_causes(host, python):
    program = """
        def load(cause):
            raise OSError("load") from cause

        def save(cause):
            raise OSError("save") from cause

        report("load", load, caught(int, "x"))
        report("save", save, caught(int, "x"))
        report("load, grouped", load, ExceptionGroup("", [caught(int, "y")]))
        report("load, another cause", load, caught(throw, ValueError()))
    """
    run(host, python, program)
    assert cases_by_issue(host) == [["load", "load, grouped"], ["load, another cause"], ["save"]]


def test_a_new_uuid_in_each_of_5000_messages_is_one_issue(host, any_python):
    program = """
        import uuid
        for number in range(5000):
            report("a", throw, LookupError(f"no order {uuid.uuid4()}"))
    """
    run(host, any_python, program)
    issue = only_issue(host)
    assert issue["reports"] == 5000
    assert [shape["shape"] for shape in issue["message_shapes"]] == ["no order <uuid>"]


def test_one_helper_with_two_messages_lists_both_and_shows_its_key(host, any_python):
    program = """
        def check(message):
            raise ValueError(message)

        for message in ("no order 17", "no order 18", "disk is full"):
            report("a", check, message)
    """
    run(host, any_python, program)
    issue = only_issue(host)
    shapes = [(shape["shape"], shape["reports"]) for shape in issue["message_shapes"]]
    assert shapes == [("no order <num>", 2), ("disk is full", 1)]
    (part,) = issue["key"]["parts"]
    assert part["statements"] == [
        {"module": "app", "function": "check", "text": "raise ValueError(message)", "line": None}
    ]


def test_a_fingerprint_merges_and_splits_reports(host, any_python):
    program = """
        report("a", throw, KeyError(), fingerprint="billing")
        report("b", int, "x", fingerprint=["billing"])
        report("c", throw, KeyError(), fingerprint=["billing", "eu"])
        report("d", throw, KeyError())
    """
    run(host, any_python, program)
    assert cases_by_issue(host) == [["a", "b"], ["c"], ["d"]]
