"""How often `treefall remap` is right with no map, on the output of real translators."""

import pytest
from harness import BUILD
from remap_cases.corpora import corpus
from remap_cases.pairs import ACCEPTED, answers_to, mismatched, score

TREEFALL = BUILD / "bin/treefall"
# For each corpus: the number of pairs, and the minimum percentages of right lines, right spans and
# confident answers.
FLOORS = {
    "unparse": (6, 99.8, 99.8, 99),
    "rename": (6, 99.7, 99, 95),
    "guard": (6, 99.3, 98, 95),
    "reorder": (6, 97, 96, 80),
    "python-minifier": (4, 99.5, 99.5, 95),
    "coconut": (3, 97, 97, 90),
    "mako-page": (6, 99.3, 99.3, 95),
    "jinja2-page": (6, 99.3, 99.3, 90),
    "terser": (8, 99.5, 99, 95),
    "terser-mangle": (8, 99.5, 99, 95),
    "terser-compress": (8, 98, 96, 90),
    "typescript-es5": (8, 97, 90, 85),
    "esbuild": (8, 95, 90, 85),
}


@pytest.mark.parametrize("name", FLOORS)
@pytest.mark.slow
def test_finds_the_line_in_the_right_source_and_trusts_no_other(name, tmp_path):
    count, line, span, confident = FLOORS[name]
    pairs = corpus(name, count)
    right = score(pairs, TREEFALL, tmp_path)
    assert right["line"] >= line
    assert right["span"] >= span
    assert right["confident"] >= confident
    assert right["wrong"] <= 1
    assert score(mismatched(pairs), TREEFALL, tmp_path)["accepted"] == 0


@pytest.mark.parametrize(
    ("name", "count", "accepted"),
    [("tiny-dsl", 8, 95), ("tiny-mako", 20, 98), ("tiny-jinja2", 20, 88)],
)
def test_is_sure_enough_of_a_tiny_program(name, count, accepted, tmp_path):
    figures = score(corpus(name, count), TREEFALL, tmp_path)
    assert figures["line"] >= 98
    assert figures["accepted"] >= accepted
    assert figures["wrong"] <= 1


def test_follows_renamed_variables_where_the_window_method_cannot(tmp_path):
    pairs = corpus("rename", 3, draw=2)
    assert score(pairs, TREEFALL, tmp_path)["line"] > 99
    assert 20 < score(pairs, TREEFALL, tmp_path, "window")["line"] < 80


def test_finds_one_source_of_a_bundle_and_is_unsure_of_the_rest(tmp_path):
    first, second = corpus("rename", 2, draw=3)
    bundle = first.generated + second.generated
    own = score([first._replace(generated=bundle)], TREEFALL, tmp_path)
    assert own["line"] >= 99
    assert own["accepted"] >= 90
    other = first._replace(generated=bundle, source=second.source)
    assert score([other], TREEFALL, tmp_path)["confident"] <= 1


def test_places_none_of_a_translators_own_library_in_the_source(tmp_path):
    (pair,) = corpus("coconut", 1)
    library = pair.generated.partition("# Compiled Coconut")[0].split("\n")
    assert len(library) > 1000
    questions = [
        {"at": f"{number}:{len(line) - len(line.lstrip())}-{number}:{len(line)}"}
        for number, line in enumerate(library, 1)
    ]
    answers = answers_to(pair._replace(questions=questions), TREEFALL, tmp_path)
    assert sum(answer["confidence"] >= ACCEPTED for answer in answers) <= len(answers) / 1000
