"""Exceptions whose tracebacks are made by hand, to point at any instruction of any code."""

import ast
import dis
import functools
import inspect
import os
import re
import sys
import types
from pathlib import Path

import programs

FRAMES = 25


class Entered(Exception):
    pass


def frame_of(code):
    """A frame of `code`, stopped before any of it runs."""

    def stop(frame, event, argument):
        if frame.f_code is code:
            raise Entered(frame)

    cells = tuple(types.CellType() for _ in code.co_freevars)
    function = types.FunctionType(code, {}, closure=cells)
    keywords = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
    sys.settrace(stop)
    try:
        made = function(*[None] * code.co_argcount, **dict.fromkeys(keywords))
        (made.asend(None) if inspect.isasyncgen(made) else made).send(None)
    except Entered as entered:
        return entered.args[0]


def codes_in(code):
    inner = (codes_in(value) for value in code.co_consts if isinstance(value, types.CodeType))
    return sum(inner, [code])


def instructions_in(code):
    """[(code, offset, line)], but only the first instruction of each distinct position."""
    found = {}
    for inner in codes_in(code):
        starts = dict(dis.findlinestarts(inner))
        offsets = range(0, len(inner.co_code), 2)
        positions = inner.co_positions() if sys.version_info >= (3, 11) else offsets
        line = inner.co_firstlineno
        for offset, position in zip(offsets, positions):
            line = starts.get(offset) or line
            # A run that is repeated with -X no_debug_ranges must pick the same instructions.
            key = offset if os.environ.get("DRAW_ANY_INSTRUCTION") else position
            found.setdefault((id(inner), key), (inner, offset, line))
    return list(found.values())


def failing_at(instructions):
    traceback = None
    for code, offset, line in instructions:
        traceback = types.TracebackType(traceback, frame_of(code), offset, line)
    return ValueError("drawn").with_traceback(traceback)


def somewhere_in(rng, code):
    instructions = instructions_in(code)
    return failing_at(rng.sample(instructions, min(FRAMES, len(instructions))))


@functools.cache
def library_files():
    root = Path(os.__file__).parent
    files = (path.relative_to(root) for path in root.rglob("*.py"))
    left_out = {"site-packages", "test", "tests", "encodings"}
    return sorted(root / path for path in files if not left_out & set(path.parts))


def in_the_library(rng):
    path = rng.choice(library_files())
    return somewhere_in(rng, compile(path.read_bytes(), str(path), "exec", dont_inherit=True))


def saved(rng, text):
    path = Path(f"{rng.getrandbits(64):x}.py").absolute()
    path.write_bytes(text.encode())
    return str(path)


def in_a_program(rng):
    text = programs.program(rng)
    return somewhere_in(rng, compile(text, saved(rng, text), "exec"))


def at_any_range(rng):
    """Ranges that the compiler would not make: between any two words, or any two bytes."""
    text = programs.program(rng)
    edge = rb"(?s)(?=.)" if rng.random() < 0.2 else rb"\b|(?=[\x20-/:-@\[-^{-~\n])"
    edges = [
        (number, match.start())
        for number, line in enumerate(text.encode().splitlines(keepends=True), 1)
        for match in re.finditer(edge, line)
    ]
    tree = ast.parse("name\n" * FRAMES)
    for statement in tree.body:
        first = rng.randrange(len(edges))
        last = min(first + rng.randrange(rng.choice([8, 20, 60])), len(edges) - 1)
        for node in (statement, statement.value):
            node.lineno, node.col_offset = edges[first]
            node.end_lineno, node.end_col_offset = edges[last]
    return somewhere_in(rng, compile(tree, saved(rng, text), "exec"))


def repeated(rng):
    text = programs.program(rng)
    few = rng.sample(instructions_in(compile(text, saved(rng, text), "exec")), 3)
    runs = ([rng.choice(few)] * rng.choice([1, 2, 3, 4, 5, 40]) for _ in range(rng.randrange(6)))
    return failing_at(sum(runs, []))
