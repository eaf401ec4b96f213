"""`treefall show --format python`, with each interpreter's traceback module as the oracle.

TREEFALL_DRAW_SCALE multiplies the random draws, and TREEFALL_DRAW_SEED picks others.
"""

import json
import os
import re
import sys
from pathlib import Path

import pytest
from harness import BUILD, ROOT

CASES = Path(__file__).with_name("render_cases")
SCALE = int(os.environ.get("TREEFALL_DRAW_SCALE", "1"))
SEED = os.environ.get("TREEFALL_DRAW_SEED", "1")
IDS_PER_CALL = 200


def draw(host, python, counts, *flags, options=(), env=None):
    """[(name, report id, the interpreter's text)] of random exceptions."""
    output = host.folder / "rows.json"
    draws = [f"{kind}={count * SCALE}" for kind, count in counts.items()]
    program = [CASES / "draws/draw.py", output, SEED, *draws, *flags]
    host.call(python, "-B", *options, *program, env=env)
    rows = json.loads(output.read_text())
    assert len(rows) == sum(counts.values()) * SCALE
    return rows


def equal_but_for_secrets(shown, expected):
    """The standard library has literals that look like secrets, and those are masked."""
    shown, expected = shown.encode(errors="surrogateescape"), expected.encode()
    masked = ord("*")
    return len(shown) == len(expected) and all(a in (b, masked) for a, b in zip(shown, expected))


def assert_shown_as_expected(host, rows, *flags):
    for start in range(0, len(rows), IDS_PER_CALL):
        batch = rows[start : start + IDS_PER_CALL]
        _, reports, texts = zip(*batch)
        if host.cli("show", *reports, "--format", "python", *flags).stdout == "".join(texts):
            continue
        for name, report, text in batch:
            shown = host.traceback(report, *flags)
            if not (name.startswith("library") and equal_but_for_secrets(shown, text)):
                assert shown.split("\n") == text.split("\n"), name


def test_the_written_cases(host, python):
    done = host.call(sys.executable, "-B", CASES / "check.py", python, status=None)
    assert re.fullmatch(r"\d{2,} passed, 0 failed\n", done.stdout), done.stdout + done.stderr


def test_any_instruction_of_the_standard_library(host, python):
    count = 40 if python.version >= (3, 11) else 5
    assert_shown_as_expected(host, draw(host, python, {"library": count}))


def test_programs_with_odd_layout_and_text(host, python):
    count = 100 if python.version >= (3, 11) else 5
    assert_shown_as_expected(host, draw(host, python, {"programs": count, "ranges": count // 2}))


def test_graphs_recursion_and_syntax_errors(host, python):
    counts = {"graphs": 100, "recursion": 30, "syntax": 40, "fields": 150}
    assert_shown_as_expected(host, draw(host, python, counts))


def test_exceptions_that_were_really_raised(host, python):
    assert_shown_as_expected(host, draw(host, python, {"mistakes": 100}))


def test_the_backport_of_exception_groups(host, python):
    if python.version >= (3, 11):
        pytest.skip("groups are built in")
    backport = next(filter(Path.is_dir, [BUILD / "backport", ROOT / "build/backport"]), None)
    assert backport, "exceptiongroup is not installed in build/backport; scripts/test does that"
    env = {"PYTHONPATH": f"{host.env['PYTHONPATH']}{os.pathsep}{backport}"}
    rows = draw(host, python, {"graphs": 100, "fields": 30, "mistakes": 60}, "--backport", env=env)
    assert any("+---------------- 1 " in text for _, _, text in rows)
    assert_shown_as_expected(host, rows)


def test_each_way_to_turn_carets_off(host, python):
    if python.version < (3, 11):
        pytest.skip("frames have no carets")
    counts = {"programs": 15, "fields": 10}
    env = {"DRAW_ANY_INSTRUCTION": "1"}
    oracle = draw(host, python, counts, options=["-X", "no_debug_ranges"], env=env)
    assert_shown_as_expected(host, oracle)

    def against_oracle(rows):
        return [(name, report, text) for (name, report, _), (_, _, text) in zip(rows, oracle)]

    with_carets = draw(host, python, counts, env=env)
    assert with_carets != against_oracle(with_carets)
    assert_shown_as_expected(host, against_oracle(with_carets), "--no-carets")
    without_columns = draw(host, python, counts, "--no-columns", env=env)
    assert_shown_as_expected(host, against_oracle(without_columns))
