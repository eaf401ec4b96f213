"""Programs of 3 to 20 statements, in made-up languages that compile to Python."""

import ast

from remap_cases.pairs import Pair, position_of

PROLOGUES = [
    "",
    "import runtime as _rt\n",
    "# Generated code: do not edit.\nimport math\nimport sys\n\n"
    "def _check(value):\n    if value is None:\n"
    "        raise ValueError('no value')\n    return value\n",
]
# A statement as its author writes it, and as Python.
DIALECTS = [
    ("let {0} = {1} {op} {2}", "{0} = {1} {op} {2}"),
    ("set {0} to {1} {verb} {2}", "{0} = {1} {op} {2}"),
    ("{0} <- {1} {op} {2}", "env['{0}'] = _check(env['{1}'] {op} env['{2}'])"),
    ("rule {0}:\n  {1} {op} {2}", "def rule_{0}(row): return row.{1} {op} row.{2}"),
    ("(define {0} ({op} {1} {2}))", "v_{0} = (v_{1} {op} v_{2})"),
    (
        "The {0} is {{{{ {1} {op} {2} }}}}.",
        "out.append('The {0} is '); out.append(str({1} {op} {2}))",
    ),
    ("{verb} {1} BY {2} GIVING {0}", "_rt.step(); {0} = {1} {op} {2}"),
]
NOUNS = ["price", "count", "total", "tax", "rate", "width", "height", "area", "speed", "weight"]
NOUNS += ["limit", "margin", "stock", "fee"]
VERBS = {"+": "plus", "-": "minus", "*": "times", "/": "over"}


def tiny(rng, dialect):
    """A program of 3 to 20 statements in a made-up language. Each operation is asked for."""
    written, python = dialect
    source, statements, origins = rng.choice(["", "# Monthly figures\n\n"]), [], []
    for _ in range(rng.choice([3, 3, 4, 6, 10, 20])):
        names, op = rng.sample(NOUNS, 3), rng.choice(list(VERBS))
        source += written.format(*names, op=op, verb=VERBS[op]) + "\n"
        origins.append(source.count("\n"))
        source += rng.choice(["", "", "\n"])
        statements.append(python.format(*names, op=op))
    joint = "\n" if python.startswith("def") else rng.choice(["\n", "; "])
    generated = rng.choice(PROLOGUES) + joint.join(statements) + "\n"
    operations = [node for node in ast.walk(ast.parse(generated)) if isinstance(node, ast.BinOp)]
    operations.sort(key=lambda node: (node.lineno, node.col_offset))
    questions = [{"at": position_of(node), "line": line} for node, line in zip(operations, origins)]
    return Pair(source, generated, questions)
