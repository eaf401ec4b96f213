"""Syntax errors, both raised by the compiler and built with arbitrary values in their fields."""

import sys

import places
import programs

SLIPS = ["", "", "(", ")", "]", "'", '"""', " if ", " = ", "\n", "\n\t", "\\", "$", "€", "1x", ":"]


def from_the_compiler(rng):
    text = programs.program(rng)
    while True:
        at = rng.randrange(len(text))
        text = text[:at] + rng.choice(SLIPS) + text[at + rng.randrange(3) :]
        try:
            compile(text, rng.choice(["<text>", places.saved(rng, text)]), "exec")
        except SyntaxError as error:
            return error
        except ValueError:  # Some versions fail to decode a line that they cut within a character.
            text = programs.program(rng)


def with_any_fields(rng):
    offsets = [None, -3, -1, 0, 1, 2, 3, 4, 6, 9, 40]
    pieces = [" ", "\t", "\f", "\n", "ab", "é", "漢", "\u3000", "\udc80"]
    text = "".join(rng.choices(pieces, k=rng.randrange(8)))
    fields = [
        rng.choice([None, "", "input.txt"]),
        rng.choice([None, 0, 1, 1, "one"]),
        rng.choice(offsets),
        rng.choice([None, text, text, text + "\n"]),
    ]
    if sys.version_info >= (3, 10):
        fields += [rng.choice([None, 1, 1, 2]), rng.choice(offsets)]
    kind = rng.choice([SyntaxError, TabError, type("Custom", (IndentationError,), {})])
    return kind(rng.choice([None, "", "bad", "two\nlines", 5]), tuple(fields))
