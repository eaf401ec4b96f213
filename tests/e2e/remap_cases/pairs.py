"""Generated code beside its source, with questions whose answers are known, and their scoring."""

import ast
import collections
import json
import subprocess
from typing import NamedTuple

CONFIDENT = 0.9
ACCEPTED = 0.75  # The daemon remaps a frame at this confidence or above.
PLACE = ("line", "column", "end_line", "end_column")


class Pair(NamedTuple):
    source: str
    generated: str
    # Each has `at`, as `treefall remap` reads it, the true `line`, and what else is known of PLACE.
    questions: list


def place_of(node):
    return dict(zip(PLACE, (node.lineno, node.col_offset, node.end_lineno, node.end_col_offset)))


def position_of(node):
    return f"{node.lineno}:{node.col_offset}-{node.end_lineno}:{node.end_col_offset}"


def nodes_of(tree):
    """All nodes, outer ones first, but for the parts of f-strings, whose columns are unreliable."""
    pending = [tree]
    while pending:
        node = pending.pop()
        yield node
        if not isinstance(node, ast.JoinedStr):
            pending += ast.iter_child_nodes(node)


def some(questions, rng, limit=200):
    return rng.sample(questions, min(limit, len(questions)))


def mismatched(pairs):
    """Pairs each generated text with the wrong source: that of the neighbouring pair."""
    return [pair._replace(source=pairs[index - 1].source) for index, pair in enumerate(pairs)]


def answers_to(pair, treefall, folder, method="tokens"):
    command = [treefall, "remap", "--json", "--method", method]
    for role in ("generated", "source"):
        (folder / role).write_bytes(getattr(pair, role).encode())
        command += [f"--{role}", folder / role]
    asked = "".join(question["at"] + "\n" for question in pair.questions)
    printed = subprocess.check_output(command, input=asked, encoding="utf-8")
    answers = [json.loads(line) for line in printed.splitlines()]
    assert len(answers) == len(pair.questions) > 0
    return answers


def score(pairs, treefall, folder, method="tokens"):
    """Percentages of all questions, except that `wrong` is a percentage of confident answers."""
    counts = collections.Counter()
    for pair in pairs:
        for truth, answer in zip(pair.questions, answers_to(pair, treefall, folder, method)):
            right = answer["line"] == truth["line"]
            counts["asked"] += 1
            counts["line"] += right
            counts["span"] += all(answer[key] == truth[key] for key in PLACE if key in truth)
            counts["accepted"] += answer["confidence"] >= ACCEPTED
            counts["confident"] += answer["confidence"] >= CONFIDENT
            counts["wrong"] += answer["confidence"] >= CONFIDENT and not right
    shares = ("line", "span", "accepted", "confident")
    return {name: 100 * counts[name] / counts["asked"] for name in shares} | {
        "wrong": 100 * counts["wrong"] / max(counts["confident"], 1),
        "asked": counts["asked"],
    }
