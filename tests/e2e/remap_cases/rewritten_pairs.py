"""Modules of the standard library, rewritten as syntax trees. A node that survives is the truth."""

import ast
import itertools
import sysconfig
from pathlib import Path

from remap_cases.pairs import Pair, nodes_of, place_of, position_of, some

FALLIBLE = (ast.Attribute, ast.BinOp, ast.Call, ast.Name, ast.Raise, ast.Subscript)
DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


def library_modules(rng, count):
    paths = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    texts = (path.read_text("utf-8") for path in paths)
    return rng.sample([t for t in texts if len(t) < 70_000 and t.count(" def ") >= 15], count)


def suites_of(tree):
    for node in list(nodes_of(tree)):
        for _, value in ast.iter_fields(node):
            if isinstance(value, list) and value and isinstance(value[0], ast.stmt):
                yield value


def unparse(tree, rng):
    """Drops comments, and puts each statement on one line."""


def minify(tree, rng):
    """Also drops docstrings, and renames each function's variables to a, b, c and so on."""
    for suite in suites_of(tree):
        if isinstance(suite[0], ast.Expr) and isinstance(suite[0].value, ast.Constant):
            suite[:] = suite[1:] or [ast.Pass()]
    for function in [node for node in nodes_of(tree) if isinstance(node, ast.FunctionDef)]:
        names = [node for node in ast.walk(function) if isinstance(node, ast.Name)]
        parameters = [node for node in ast.walk(function) if isinstance(node, ast.arg)]
        bound = [node.arg for node in parameters]
        bound += [node.id for node in names if isinstance(node.ctx, ast.Store)]
        short = {
            name: chr(ord("a") + rank % 26) + "_" * (rank // 26)
            for rank, name in enumerate(dict.fromkeys(bound))
        }
        for node in parameters:
            node.arg = short[node.arg]
        for node in names:
            node.id = short.get(node.id, node.id)


def reorder(tree, rng):
    """Minifies, with the functions and classes of each scope shuffled."""
    for suite in suites_of(tree):
        movable = [statement for statement in suite if isinstance(statement, DEFINITIONS)]
        rng.shuffle(movable)
        suite[:] = [movable.pop() if isinstance(s, DEFINITIONS) else s for s in suite]
    minify(tree, rng)


def instrument(tree, rng):
    """What a coverage tool and a sandbox do: counts statements, and guards calls and subscripts."""
    numbers = itertools.count()
    for node in list(nodes_of(tree)):
        if isinstance(node, ast.Call):
            node.args.insert(0, node.func)
            node.func = ast.Name("_guarded")
        elif isinstance(node, ast.Subscript):
            node.value = ast.Call(ast.Name("_indexable"), [node.value], [])
    for suite in suites_of(tree):
        for index in reversed(range(len(suite))):
            if rng.random() < 0.6:
                suite[index:index] = ast.parse(f"_hits[{next(numbers)}] += 1").body


def rewritten(source, rewrite, rng):
    tree = ast.parse(source)
    origins = {node: place_of(node) for node in nodes_of(tree) if isinstance(node, FALLIBLE)}
    rewrite(tree, rng)
    generated = ast.unparse(ast.fix_missing_locations(tree)) + "\n"
    before, after = (
        [node for node in nodes_of(each) if isinstance(node, FALLIBLE)]
        for each in (tree, ast.parse(generated))
    )
    assert [type(node) for node in before] == [type(node) for node in after]
    questions = [
        {"at": position_of(new), **origins[old]}
        for old, new in zip(before, after)
        if old in origins
    ]
    return Pair(source, generated, some(questions, rng))
