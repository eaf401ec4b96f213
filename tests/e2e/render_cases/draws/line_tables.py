"""Prints line tables of the standard library, with this interpreter's reading of each.

Usage: line_tables.py FILES. It runs on 2.7 too. A line is a request for `treefall locate`, with
[line, end line, column, end column] for each offset under "expected".
"""

import binascii
import dis
import glob
import json
import os
import sys
import types

# Steps too large for one entry: forwards, backwards, and in bytes of bytecode.
JUMPS = "def f(n):" + "\n" * 700 + " x = [" + "n, " * 400 + "]\n return g(" + "\n" * 300 + "x)\n"


def codes_in(code):
    inner = (codes_in(value) for value in code.co_consts if isinstance(value, types.CodeType))
    return sum(inner, [code])


def positions_of(code):
    """Returns one entry for each byte of bytecode."""
    if hasattr(code, "co_positions"):
        return [position for position in code.co_positions() for _ in range(2)]
    if hasattr(code, "co_lines"):
        lines = [line for start, end, line in code.co_lines() for _ in range(start, end)]
    else:
        starts = dict(dis.findlinestarts(code))
        lines = []
        for offset in range(len(code.co_code)):
            lines.append(starts[offset] if offset in starts else lines[-1])
    return [(line, None, None, None) for line in lines]


def main():
    paths = sorted(glob.glob(os.path.join(os.path.dirname(os.__file__), "*.py")))
    sources = [JUMPS]
    for path in paths[:: max(len(paths) // int(sys.argv[1]), 1)]:
        with open(path, "rb") as file:
            sources.append(file.read())
    for source in sources:
        for code in codes_in(compile(source, "sample", "exec", 0, True)):
            table = code.co_linetable if sys.version_info >= (3, 10) else code.co_lnotab
            expected = positions_of(code)
            request = {
                "python": ".".join(map(str, sys.version_info[:2])),
                "first_line": code.co_firstlineno,
                "table": binascii.hexlify(table).decode(),
                "offsets": list(range(len(expected))),
                "expected": expected,
            }
            print(json.dumps(request))


if __name__ == "__main__":
    main()
