"""Captures seeded random failures, and logs each as the interpreter prints it."""

import random
import sys
import traceback

import treefall

draw = random.Random(int(sys.argv[1]))
WORDS = [
    "",
    "plain",
    "a: b",
    "é日本",
    "two\nlines",
    "gap\n\nKeyError: no",
    "x\n  | y",
    '{"log": "z"}',
]


class Outer:
    class Refused(Exception):
        pass


def descend(depth, error):
    if depth:
        return descend(depth - 1, error)
    raise error


def broken(label, table):
    return "é", label, table[label] + 1


def failure(depth):
    if depth and sys.version_info >= (3, 11) and draw.random() < 0.4:
        members = [failure(depth - 1) for _ in range(draw.choice([1, 2, 3]))]
        error = ExceptionGroup("many", members)  # noqa: F821
    else:
        error = draw.choice([ValueError, OSError, Outer.Refused])(draw.choice(WORDS))
    if depth == 3 or draw.random() < 0.8:
        try:
            if draw.random() < 0.2:
                broken("sku", {})
            descend(draw.choice([0, 1, 7]), error)
        except Exception as raised:
            error = raised
    if depth and draw.random() < 0.4:
        setattr(error, draw.choice(["__cause__", "__context__"]), failure(depth - 1))
    return error


treefall.init(locals=False)
for number in range(40):
    error = failure(3)
    treefall.capture(error)
    print(f"2026-03-09 14:02:{number:02},000 ERROR failed")
    traceback.print_exception(type(error), error, error.__traceback__, file=sys.stdout)
print("2026-03-09 14:03:00,000 INFO done")
assert treefall.flush(100)
