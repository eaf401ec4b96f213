"""Checks the token that the daemon finds for an instruction against CPython's own columns.

    instructions.py list FILE      prints the instructions that can fail, with any columns
    instructions.py report FILE    reports a frame at each of them, with a map that tells the column

With that map, a frame's line is 1 more than the offset of its token in the file. None of the file's
code is run.
"""

import dis
import json
import sys
import types
from collections import defaultdict

TAKES_MORE_ARGUMENTS = 0x0C  # CO_VARARGS and CO_VARKEYWORDS.
FRAMES_OF_A_REPORT = 2000


def kind_of(instruction):
    """A label that is equal in every version. None if it cannot fail, or some versions lack it."""
    name = instruction.opname
    if name in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"):
        return f"name {instruction.argval}"
    if name in ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR"):
        return f"attribute {name == 'STORE_ATTR'} {instruction.argval}"
    if name in ("CALL", "CALL_KW", "CALL_METHOD") or name.startswith("CALL_FUNCTION"):
        return "call"
    if name.endswith("_SUBSCR"):
        return f"subscript {name}"
    if name.startswith(("BINARY_", "INPLACE_", "COMPARE_")) and name != "BINARY_SLICE":
        return "operator"
    return "raise" if name == "RAISE_VARARGS" else None


def walk(code):
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from walk(constant)


def failing(code):
    """(kind, line, instruction) for each instruction that can fail."""
    starts, line = dict(dis.findlinestarts(code)), None
    for instruction in dis.get_instructions(code):
        line = starts.get(instruction.offset, line)
        if kind_of(instruction) and line:
            yield kind_of(instruction), line, instruction


def frame_of(code):
    """A frame of `code`, stopped before its first instruction."""
    plain = code.replace(
        co_argcount=0,
        co_posonlyargcount=0,
        co_kwonlyargcount=0,
        co_flags=code.co_flags & ~TAKES_MORE_ARGUMENTS,
    )
    cells = tuple(types.CellType() for _ in code.co_freevars)
    function = types.FunctionType(plain, {}, None, None, cells)

    def stop(frame, event, _):
        if frame.f_code is plain:
            raise InterruptedError(frame)

    sys.setprofile(stop)
    try:
        suspended = function()
        getattr(suspended, "__anext__", lambda: suspended)().send(None)
    except InterruptedError as stopped:
        return stopped.args[0]


def map_of_offsets(text):
    rows = ["AACA" + ",CACA" * len(line) for line in text.split("\n")]
    return {"version": 3, "sources": ["offsets"], "mappings": "AAAA" + ";".join(rows)[4:]}


def report(text, codes):
    import treefall

    treefall.init(locals=False)
    treefall.register_generated("<checked>", generated=text, source_map=map_of_offsets(text))
    places = []
    for code in codes:
        frame = frame_of(code)
        places += [(frame, each.offset, line) for _, line, each in failing(code)]
    for start in range(0, len(places), FRAMES_OF_A_REPORT):
        traceback = None
        for place in reversed(places[start : start + FRAMES_OF_A_REPORT]):
            traceback = types.TracebackType(traceback, *place)
        assert treefall.capture(ValueError().with_traceback(traceback))
    assert treefall.flush(100)


def verdicts(text, oracle, listed, frames):
    """Counts the frames whose token is right, wrong or not found, and lists the wrong ones.

    The n-th instruction of a kind on a line is the oracle's n-th, where both have as many. The
    token of a name or an attribute must end where the oracle's range does, and any other lie in it.
    """
    starts = [0]
    for line in text.split("\n"):
        starts.append(starts[-1] + len(line) + 1)
    ranges, found = defaultdict(list), defaultdict(list)
    for key, place in oracle:
        ranges[key].append(place)
    for (key, _), frame in zip(listed, frames, strict=True):
        found[key].append(frame["line"] - 1 if frame["generated"] else None)
    counts, wrong = {"right": 0, "wrong": 0, "none": 0}, []
    for key, offsets in found.items():
        if len(offsets) != len(ranges[key]):
            continue
        for offset, (line, end_line, column, end_column) in zip(offsets, ranges[key]):
            start, end = starts[line - 1] + (column or 0), starts[end_line - 1] + (end_column or 0)
            name = key.rpartition(" ")[2]
            if " name " in key or " attribute " in key:
                if not text[start:end].endswith(name):
                    continue  # The compiler's own, such as `__name__` in a class.
                start = end - len(name)
            verdict = "none" if offset is None else "right" if start <= offset < end else "wrong"
            counts[verdict] += 1
            if verdict != "right":
                wrong.append((key, text[start:end][:60], offset and text[offset : offset + 30]))
    return counts, wrong


def main(command, path):
    with open(path) as file:
        text = file.read()
    codes = list(walk(compile(text, "<checked>", "exec")))
    if command == "report":
        report(text, codes)
    rows = [
        (f"{code.co_name} {line} {kind}", getattr(each, "positions", None))
        for code in codes
        for kind, line, each in failing(code)
    ]
    print(json.dumps(rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
