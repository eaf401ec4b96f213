"""Pairs from real translators to Python.

Each attribute of the source gets a suffix with its line, which the translator carries along. The
suffixes give the truth, and are then cut from both texts.
"""

import ast
import contextlib
import io
import re

from remap_cases.pairs import Pair, nodes_of, position_of, some
from remap_cases.rewritten_pairs import library_modules

MARK = re.compile(r"Zq(\d+)qZ")
# Few words, so that expressions and whole lines repeat.
OBJECTS = ["account", "invoice", "entry", "client", "batch"]
FIELDS = ["title", "amount", "owner", "due", "lines", "code", "state"]


def marked_line(node):
    """The source line that is marked on an attribute, or on a call that gets one by name."""
    if isinstance(node, ast.Call) and node.args and isinstance(node.args[-1], ast.Constant):
        name = str(node.args[-1].value)
    else:
        name = node.attr if isinstance(node, ast.Attribute) else ""
    found = re.fullmatch(rf"\w+{MARK.pattern}", name)
    return found and int(found[1])


def translated(source, translate, rng):
    lines = enumerate(source.split("\n"), 1)
    attribute = r"(?<=[a-z])\.[a-z]\w*"
    marked = translate("\n".join(re.sub(attribute, rf"\g<0>Zq{n}qZ", line) for n, line in lines))
    generated = MARK.sub("", marked)
    questions = [
        {"at": position_of(plain), "line": line}
        for node, plain in zip(nodes_of(ast.parse(marked)), nodes_of(ast.parse(generated)))
        if (line := marked_line(node))
    ]
    return Pair(source, generated, some(questions, rng))


def written(rng, leaves, blocks, count, depth=2):
    """Random statements. In a form, @ is an attribute, ~ an object, ^ a word and ... a body."""
    fillers = {
        "@": lambda: f"{rng.choice(OBJECTS)}.{rng.choice(FIELDS)}",
        "~": lambda: rng.choice(OBJECTS),
        "^": lambda: rng.choice(FIELDS),
    }
    lines = []
    for _ in range(count):
        for line in rng.choice(blocks if depth and rng.random() < 0.3 else leaves).split("\n"):
            if line == "...":
                body = written(rng, leaves, blocks, rng.randint(1, 3), depth - 1)
                lines += ["    " + inner for inner in body]
            else:
                lines.append(re.sub("[@~^]", lambda found: fillers[found[0]](), line))
    return lines


def program(rng, size, leaves, blocks, function):
    """`size` parts, of which every other one is a function whose name has ID for its number."""
    lines = []
    for part in range(size):
        body = written(rng, leaves, blocks, rng.randint(3, 5))
        if part % 2:
            head, foot = function.replace("ID", str(part)).split("\n...\n")
            body = [head, *("    " + line for line in body), *foot.split("\n")]
        lines += body
    return "\n".join(lines) + "\n"


def mako(rng, size):
    from mako.template import Template

    leaves = ["<td>${@}</td>", "<b>^:</b> ${@ | h}", "${round(@ / @)}", "<hr>\n${@[0]}"]
    leaves += ['<img alt="^" src="${@}">', "<% ^ = @ %>${@}", "<p>No ^ yet.</p>\n<i>${@}</i>"]
    blocks = ["% if @:\n...\n% endif", "% for ~ in @:\n...\n% endfor"]
    function = '<%def name="boxID(entry)">\n...\n</%def>\n${boxID(batch)}'

    def translate(text):
        code = Template(text, uri="page").code.partition('"""\n__M_BEGIN_METADATA')[0]
        # The time, and the order of declarations, differ from run to run.
        code = re.sub(r"(?m)^(_modified_time = ).*", r"\g<1>0", code)
        declarations = r"(?m)(^ +\w+ = context\.get\(.*\n|^ +def box.*\n.*\n)+"
        return re.sub(declarations, lambda found: in_order(found[0]), code)

    return translated(program(rng, size, leaves, blocks, function), translate, rng)


def in_order(declarations):
    return "".join(sorted(re.findall(r" +def .*\n.*\n|.*\n", declarations)))


def jinja(rng, size):
    from jinja2 import Environment

    leaves = ["<td>{{ @ }}</td>", "<b>^:</b> {{ @ | upper }}", "{{ @ / @ }}", "<hr>\n{{ @[0] }}"]
    leaves += ['<img alt="^" src="{{ @ }}">', "{% set ^ = @ %}", "<p>No ^ yet.</p>\n{{ fmt(@) }}"]
    blocks = ["{% if @ %}\n...\n{% endif %}", "{% for ~ in @ %}\n...\n{% endfor %}"]
    function = "{% macro boxID(entry) %}\n...\n{% endmacro %}\n{{ boxID(batch) }}"

    def translate(text):
        code = Environment(autoescape=size % 2 == 0).compile(text, raw=True)
        return code.partition("debug_info = ")[0]

    return translated(program(rng, size, leaves, blocks, function), translate, rng)


def coconut(rng, size):
    from coconut.api import parse, setup

    leaves = ["^ = @ |> abs |> str", "^ = @ ?? @", "@ |> map$(x -> x + @) |> list |> print"]
    leaves += ["^ = @$[0]", "print(@ / @)", "^ = (@ `max` @)", "^ = [\n    @,\n    @,\n]"]
    blocks = ["if @:\n...", "for ~ in @:\n...", "match [first, _] in @:\n..."]
    function = "def stepID(entry):\n...\n    return entry |> sorted\n"
    setup(target="3", line_numbers=False)
    source = program(rng, size, leaves, blocks, function)
    with contextlib.redirect_stderr(io.StringIO()):  # It warns of each undefined name.
        return translated(source, lambda text: parse(text, "file"), rng)


def minifier(rng, count):
    from python_minifier import minify

    def translate(text):
        return minify(text, remove_literal_statements=True, rename_globals=True)

    return [translated(source, translate, rng) for source in library_modules(rng, count)]
