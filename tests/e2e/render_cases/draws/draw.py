"""Captures seeded random exceptions, and writes each one's report id and the interpreter's text."""

import argparse
import json
import random
import sys
import traceback
import warnings
from pathlib import Path

import graphs
import mistakes
import places
import syntax_errors

KINDS = {
    "library": places.in_the_library,
    "programs": places.in_a_program,
    "ranges": places.at_any_range,
    "recursion": places.repeated,
    "graphs": graphs.graph,
    "mistakes": mistakes.really_raised,
    "syntax": syntax_errors.from_the_compiler,
    "fields": syntax_errors.with_any_fields,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("seed")
    parser.add_argument("draws", nargs="+", metavar="KIND=COUNT")
    parser.add_argument("--backport", action="store_true", help="import exceptiongroup first")
    parser.add_argument("--no-columns", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.backport:
        graphs.use_backport()

    import treefall

    treefall.init(columns=not args.no_columns, locals=False)
    rows = []
    for kind, count in (draw.split("=") for draw in args.draws):
        for number in range(int(count)):
            name = f"{kind}-{args.seed}-{number}"
            rng = random.Random(name)
            error = KINDS[kind](rng)
            if rng.random() < (0.5 if kind == "recursion" else 0.03):
                sys.tracebacklimit = rng.choice([-1, 0, 1, 2, 4, 5, 9, 1000])
            report = treefall.capture(error)
            text = "".join(traceback.format_exception(type(error), error, error.__traceback__))
            vars(sys).pop("tracebacklimit", None)
            rows.append([name, report, text.encode(errors="backslashreplace").decode()])
    assert treefall.flush(timeout=100)
    args.output.write_text(json.dumps(rows))


if __name__ == "__main__":
    main()
