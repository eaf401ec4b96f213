"""When the interpreter records no columns, the failing instruction identifies the token."""

import json
import subprocess
from pathlib import Path

import pytest
import python_minifier
from harness import supported
from remap_cases import instructions

WRITTEN = """\
def total(order, rates):
    first = rates[order["a"]]
    second = rates[order["b"]]
    third = round(
        first,
        second,
    )
    fourth = order["c"].size
    return (first + third) / fourth
"""
PROGRAM = """
    import treefall, types
    treefall.init({settings})
    text = open("orders.min.py").read()
    {register}
    names = {{}}
    exec(compile(text, "orders.min.py", "exec"), names)
    empty = types.SimpleNamespace(size=0)
    for a, b, c in (9, 0, 0), (0, 9, 0), (0, 1, 0), (0, 0, 0), (0, 0, empty):
        try:
            names["total"](dict(a=a, b=b, c=c), [1, "x"])
        except Exception:
            treefall.capture()
    assert treefall.flush(60)
"""
REGISTER = 'treefall.register_generated("orders.min.py", generated=text, source="orders.py")'
LINES = [2, 3, 4, 8, 9]


def run(host, python, *flags, settings="", register=REGISTER):
    host.write("orders.py", WRITTEN)
    small = host.write("orders.min.py", python_minifier.minify(WRITTEN)).read_text()
    assert "\n" not in small
    program = host.write("app.py", PROGRAM.format(settings=settings, register=register))
    host.call(python, *flags, program)


def lines(host):
    return [report["exceptions"][0]["frames"][-1]["line"] for report in host.reports()]


def test_statements_of_one_minified_line_get_their_own_lines(host, python):
    run(host, python, "-X", "no_debug_ranges")
    assert lines(host) == LINES


def test_statements_get_their_own_lines_if_the_program_turned_columns_off(host, any_python):
    run(host, any_python, settings="columns=False")
    assert lines(host) == LINES


def test_a_later_upload_remaps_minified_code_that_was_never_registered(host, python):
    run(host, python, "-X", "no_debug_ranges", settings="release='1'", register="")
    assert lines(host) == 5 * [1]
    host.cli("upload", "--release", "1", "orders.py", "orders.min.py")
    assert lines(host) == LINES


def test_ordinary_code_is_not_disassembled(host, python):
    program = """
        import sys, treefall
        treefall.init()
        try:
            1 / 0
        except ZeroDivisionError:
            assert treefall.capture()
        print("dis" in sys.modules)
    """
    done = host.call(python, "-X", "no_debug_ranges", host.write("app.py", program))
    assert done.stdout == "False\n"


def real_code(*modules):
    """Modules of the oldest interpreter's library, which every newer one can compile too."""
    ask = [supported()[min(supported())], "-c", "import os; print(os.path.dirname(os.__file__))"]
    folder = Path(subprocess.run(ask, capture_output=True, text=True, check=True).stdout.strip())
    text = "\n".join((folder / f"{module}.py").read_text() for module in modules)
    return text.encode("ascii", "replace").decode()


def agreement(host, python, text):
    with_columns = [path for version, path in supported().items() if version >= (3, 11)]
    if not with_columns:
        pytest.skip("the oracle is CPython 3.11 or later")
    judge = python if python in with_columns else with_columns[0]
    path, script = host.write("checked.py", text.encode()), instructions.__file__
    oracle = json.loads(host.call(judge, script, "list", path).stdout)
    listed = json.loads(host.call(python, "-X", "no_debug_ranges", script, "report", path).stdout)
    frames = [frame for report in host.reports() for frame in report["exceptions"][0]["frames"]]
    return instructions.verdicts(text, oracle, listed, frames)


def test_tokens_agree_with_the_interpreters_columns_on_real_minified_code(host, python):
    text = python_minifier.minify(real_code("textwrap", "calendar", "shlex"))
    counts, misses = agreement(host, python, text)
    total = sum(counts.values())
    assert total > 1000
    assert counts["right"] >= 0.99 * total and counts["wrong"] <= 0.005 * total, misses
