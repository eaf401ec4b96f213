"""Random Python programs that compile, with deliberately odd layout."""

import sys

NAMES = ["a", "bb", "total", "match", "é", "größe", "幅", "名前", "_", "x1", "ｗ"]
NUMBERS = ["1", "0", "1e-3", "0x_fF", "1_0.5j", ".5", "0b1", "00"]
TEXTS = [
    "",
    "a + b",
    ") # [",
    "é",
    "漢字",
    "🐍",
    "e\u0301",
    "\t",
    "\u3000",
    "\u0378",
    "\U0001fae8",
    "㇯",
]
LINE_BREAKS = ["\f", "\u2028", "\x85", "\x1c"]
OPERATORS = ["+", "-", "*", "/", "//", "%", "**", "@", "<<", ">>", "&", "|", "^"]
COMPARISONS = ["<", "==", "!=", ">=", " in ", " not in ", " is ", " is not ", " and ", " or "]

# E is an expression, P an operand, N a name and O an operator. A space may be any gap.
OPERANDS = [
    *["( E )", "( ( E ) )", "P [ E ]", "P ( )", "P ( E )", "N ( E , E )"] * 3,
    *["P [ E : E ]", "P [ : , :: E ]", "P [ E , ]", "P [ ( E , E ) ]", "P [ ( E ) : ]"],
    *["P ( * P , k = E , ** P , )", "P ( ( E ) for\0N\0in\0P\0if\0P )", "N . attribute"],
    *["( P ) . méthode ( E )", "( )", "( E , )", "[ E , * P ]", "{ E : E , ** P }", "{ E }"],
    *["[ ( E ) for ( N , * N ) , in\0P ]", "{ N : ( E ) for\0N\0in\0P }", "( N := E )"],
    *["( yield\0E )", "( await\0P )", "( lambda\0p , / , q = E , * , r , ** s : E )"],
]
EXPRESSIONS = [
    *["P", "P", "P O P", "P O P", "P O P O P", "P O P O P O P", "- P O P", "P O ~ P O P"],
    *["P C P O P", "not\0P", "P\0if\0P\0else\0E", "await\0P O P", "lambda : E"],
]
STATEMENTS = [
    *["E", "N = E", "return\0E", "N = N ( E )", "return\0N ( E )", "return ( N ( E ) )"],
    *["( N ) = P ( )", "N = N = P ( )", "N [ E ] += E", "del\0N [ E ]", "assert\0E , E"],
    *["raise\0E\0from\0E", "N . field : int = E", "N , N = E , E", "pass", "import\0os . path"],
    "from\0os\0import ( sep , name\0as\0N )",
]
HEADERS = ["if\0E :", "while\0E :", "for\0N\0in\0E :", "with\0P\0as\0N :"]


class Writer:
    def __init__(self, rng):
        self.rng = rng
        self.breaks = rng.choice([0, 0, 0.03, 0.3])
        self.plain = rng.random() < 0.4

    def pick(self, choices):
        return self.rng.choice([c for c in choices if c.isascii() or not self.plain])

    def gap(self, bracketed):
        rng = self.rng
        if rng.random() >= self.breaks:
            return rng.choice(["", "", "", " ", " ", "  ", "\t"] + ["\f"] * (rng.random() < 0.02))
        endings = ["\n", "  \n", "\n\n", f" # {self.pick(TEXTS)}\n", "\\\n"]
        return (rng.choice(endings) if bracketed else "\\\n") + " " * rng.choice([0, 2, 8, 8, 12])

    def string(self):
        text = self.pick(LINE_BREAKS if self.rng.random() < 0.03 else TEXTS)
        forms = ["'T'", '"T"', "r'\\'T'", "'''T\n T'''", "b'+' B\"]\"", "'T' f'{a + bb[0]!r:>{_}}'"]
        forms += ["f'{{T{é (1)}'", 'f"""T\n  {a * bb} {a[\n1]}"""']
        if sys.version_info >= (3, 12):
            forms += ['f"{"T" + f"{a["}"]}"}"', "f'{a # '\n - 1}'"]
        return self.pick(forms).replace("T", text)

    def operand(self, depth, bracketed):
        if depth > 0 and self.rng.random() < 0.6:
            return self.expand(self.pick(OPERANDS), depth - 1, bracketed)
        return self.rng.choice([self.pick(NAMES)] * 4 + [f"{self.pick(NUMBERS)} ", self.string()])

    def expand(self, template, depth, bracketed=False):
        """Fills in a template, where a NUL is a gap that cannot be empty."""
        parts = []
        brackets = int(bracketed)
        for word in template.replace("\0", " \0 ").split(" "):
            brackets += (word in tuple("([{")) - (word in tuple(")]}"))
            if word == "E":
                word = self.expand(self.pick(EXPRESSIONS), depth - 1, brackets > 0)
            elif word == "P":
                word = self.operand(depth, brackets > 0)
            elif word in ("N", "O", "C"):
                word = self.pick({"N": NAMES, "O": OPERATORS, "C": COMPARISONS}[word])
            parts += [word.replace("\0", " "), self.gap(brackets > 0)]
        return "".join(parts[:-1])

    def statement(self, indent):
        rng = self.rng
        count = rng.choice([1, 1, 1, 2])
        line = "; ".join(self.expand(self.pick(STATEMENTS), rng.randrange(4)) for _ in range(count))
        line += rng.choice(["", "", "", "", "  ", ";", f"  # {self.pick(TEXTS)}"])
        if rng.random() < 0.2:
            line = self.expand(self.pick(HEADERS), 2) + rng.choice([" ", f"\n{indent}  "]) + line
        return f"{indent}{line}\n"


def program(rng):
    writer = Writer(rng)
    indent = rng.choice([" ", "    ", "\t"])
    statements = []
    while len(statements) < 4:
        text = f"async def f{len(statements)}():\n{writer.statement(indent)}"
        try:
            compile(text, "", "exec")
        except SyntaxError:
            continue
        statements.append(text)
    return "".join(statements)
