"""Measures the speed of remapping by tokens, and compares its accuracy with the window method."""

import argparse
import ast
import json
import random
import resource
import statistics
import subprocess
import tempfile
from pathlib import Path

from harness import BUILD
from remap_cases import rewritten_pairs
from remap_cases.corpora import CORPORA, corpus
from remap_cases.pairs import Pair, mismatched, score

TREEFALL = BUILD / "bin/treefall"
ROUNDS = 11
LINES = 2000
PARTS = 10
PAIRS_PER_CORPUS = 12
REWRITES = {
    "unparse": rewritten_pairs.unparse,
    "rename": rewritten_pairs.minify,
    "guard": rewritten_pairs.instrument,
}


def sources():
    """PARTS texts of LINES lines, made of whole top-level statements of the standard library."""
    texts, lines = [], []
    for module in rewritten_pairs.library_modules(random.Random(1), 50):
        rest, done = module.split("\n"), 0
        for statement in ast.parse(module).body:
            piece, done = rest[done : statement.end_lineno], statement.end_lineno
            if len(lines) + len(piece) <= LINES:
                lines += piece
            if len(lines) > LINES - 10:
                texts.append("\n".join(lines) + "\n" * (LINES + 1 - len(lines)))
                lines = []
    return texts[:PARTS]


def children_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def milliseconds(pair, folder):
    """The lowest CPU time of ROUNDS runs of `treefall remap`, given no position to look up."""
    command = [TREEFALL, "remap"]
    for role in ("generated", "source"):
        (folder / role).write_bytes(getattr(pair, role).encode())
        command += [f"--{role}", folder / role]
    times = []
    for _ in range(ROUNDS):
        start = children_seconds()
        subprocess.run(command, stdin=subprocess.DEVNULL, check=True)
        times.append(1000 * (children_seconds() - start))
    return min(times)


def speed(folder):
    startup = milliseconds(Pair("", "", []), folder)
    print(
        f"CPU time to read and align, less {startup:.0f} ms to start; the best of {ROUNDS} runs\n"
    )
    print(f"{'':12}{f'{LINES:,} lines':>14}{'slowest':>10}{f'{PARTS * LINES:,} lines':>15}  ratio")
    rng, texts = random.Random(1), sources()
    kinds = {
        name: [rewritten_pairs.rewritten(text, rewrite, rng) for text in texts]
        for name, rewrite in REWRITES.items()
    }
    kinds["one line"] = [Pair("n = f(n)\n" * LINES, "step();n=call(f,n)\n" * LINES, [])] * PARTS
    results = {}
    for name, parts in kinds.items():
        whole = Pair("".join(p.source for p in parts), "".join(p.generated for p in parts), [])
        each = [milliseconds(part, folder) - startup for part in parts]
        small, large = statistics.mean(each), milliseconds(whole, folder) - startup
        results[name] = {"small_ms": small, "slowest_small_ms": max(each), "large_ms": large}
        print(f"{name:12}{small:11.1f} ms{max(each):7.1f} ms{large:12.0f} ms{large / small:7.1f}")
    return results


def accuracy(folder, draw):
    print(f"\nPercentages, on draw {draw}\n")
    print(f"{'':16}{'asked':>7}{'window':>8}{'line':>8}{'span':>8}", end="")
    print(f"{'confident':>11}{'wrong':>7}{'wrong file':>12}")
    results = {}
    for name in CORPORA:
        pairs = corpus(name, PAIRS_PER_CORPUS, draw)
        row = results[name] = score(pairs, TREEFALL, folder) | {
            "window_line": score(pairs, TREEFALL, folder, "window")["line"],
            "wrong_file_confident": score(mismatched(pairs), TREEFALL, folder)["confident"],
        }
        print(
            f"{name:16}{row['asked']:7}{row['window_line']:8.1f}{row['line']:8.1f}"
            f"{row['span']:8.1f}{row['confident']:11.1f}{row['wrong']:7.2f}"
            f"{row['wrong_file_confident']:12.2f}",
            flush=True,
        )
    return results


def run(draw=1):
    with tempfile.TemporaryDirectory() as name:
        return {"speed": speed(Path(name)), "accuracy": accuracy(Path(name), draw)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draw", type=int, default=1, help="picks the modules and programs")
    parser.add_argument("--json", metavar="FILE", type=Path, help="write the figures there too")
    arguments = parser.parse_args()
    results = run(arguments.draw)
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
