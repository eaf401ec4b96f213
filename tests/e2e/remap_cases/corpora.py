"""Each corpus by name, for the tests and the benchmark."""

import json
import random
import subprocess
from pathlib import Path

from remap_cases import rewritten_pairs, tiny_pairs, translated_pairs
from remap_cases.pairs import Pair

HERE = Path(__file__).resolve().parent
NODE_MODULES = HERE.parents[2] / "build/node/node_modules"


def rewritten(rewrite):
    def make(rng, count):
        modules = rewritten_pairs.library_modules(rng, count)
        return [rewritten_pairs.rewritten(source, rewrite, rng) for source in modules]

    return make


def programs(make, smallest, largest):
    return lambda rng, count: [make(rng, rng.randint(smallest, largest)) for _ in range(count)]


def dialects(rng, count):
    return [tiny_pairs.tiny(rng, dialect) for _ in range(count) for dialect in tiny_pairs.DIALECTS]


def javascript(translator):
    """A corpus of fixed files, which ignores the random draw."""

    def make(rng, count):
        command = ["node", HERE / "javascript_pairs.js", NODE_MODULES, translator]
        return [Pair(**pair) for pair in json.loads(subprocess.check_output(command))]

    return make


CORPORA = {
    "unparse": rewritten(rewritten_pairs.unparse),
    "rename": rewritten(rewritten_pairs.minify),
    "reorder": rewritten(rewritten_pairs.reorder),
    "guard": rewritten(rewritten_pairs.instrument),
    "python-minifier": translated_pairs.minifier,
    "coconut": programs(translated_pairs.coconut, 2, 6),
    "mako-page": programs(translated_pairs.mako, 8, 24),
    "jinja2-page": programs(translated_pairs.jinja, 8, 24),
    "tiny-dsl": dialects,
    "tiny-mako": programs(translated_pairs.mako, 1, 1),
    "tiny-jinja2": programs(translated_pairs.jinja, 1, 1),
    **{
        name: javascript(name)
        for name in ("terser", "terser-mangle", "terser-compress", "typescript-es5", "esbuild")
    },
}


def corpus(name, count, draw=1):
    """About `count` pairs, which are the same for the same `draw`."""
    return list(CORPORA[name](random.Random(f"{name} {draw}"), count))
