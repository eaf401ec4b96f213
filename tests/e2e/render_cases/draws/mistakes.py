"""Exceptions that are really raised: the standard library misused, and names misspelt."""

import collections
import importlib

FUNCTIONS = """
    ast.literal_eval base64.b32decode collections.namedtuple collections.ChainMap copy.deepcopy
    dataclasses.make_dataclass difflib.get_close_matches email.message_from_string enum.Enum
    fractions.Fraction functools.singledispatch heapq.nlargest importlib.import_module
    inspect.signature ipaddress.ip_network json.dumps json.loads logging.Formatter os.path.join
    os.path.commonpath pathlib.PurePath re.compile shlex.split statistics.variance textwrap.wrap
    typing.get_type_hints urllib.parse.urlsplit uuid.UUID xml.dom.minidom.parseString
""".split()
ARGUMENTS = [None, 0, -1.5, "", "(é", "x y", "no.such", "[1,", b"\xff", [None], {1: {2}}, len, int]
MODULES = ["collections", "json", "os", "re", "string", "sys"]


def misuse(rng):
    module, _, name = rng.choice(FUNCTIONS).rpartition(".")
    getattr(importlib.import_module(module), name)(*rng.choices(ARGUMENTS, k=rng.randint(1, 2)))


def misspell(rng):
    def slip(word):
        at = rng.randrange(len(word))
        return word[:at] + rng.choice(["", "x", "É", word[at].swapcase()]) + word[at + 1 :]

    module = rng.choice(MODULES)
    member = rng.choice(dir(importlib.import_module(module)))
    lines = [
        f"import {module}; {module}.{slip(member)}",
        f"from {module} import {slip(member)}",
        f"{module}.{member}",
        f"total = 1; {slip(rng.choice(['total', 'print', 'self', 'maxlen']))}",
        f"self.{slip(rng.choice(dir(collections.deque)))}",
        "maxlen",
    ]
    scope = {}
    exec(f"def method(self): {rng.choice(lines)}", scope)
    scope["method"](collections.deque())


def really_raised(rng):
    while True:
        try:
            rng.choice([misuse, misuse, misspell])(rng)
        except Exception as error:
            return error
