"""Runs inside gdb, and prints as JSON what a stopped program's registers and variables are.

Each value is written as Treefall should write it. It stops before the frames that use the standard
library, for whose types gdb has no printers here.
"""

import json

import gdb

CHARS = ("char", "signed char", "unsigned char")


def quoted(value, length=-1):
    text = value.string("utf-8", length=length).partition("\0")[0]
    return json.dumps(text, ensure_ascii=False)


def fields(value):
    for field in value.type.strip_typedefs().fields():
        if field.is_base_class or not field.name:
            yield from fields(value[field])
        elif hasattr(field, "bitpos") and not field.artificial:
            yield field.name, value[field]


def pointer(value, is_outer):
    target = value.type.strip_typedefs().target().strip_typedefs().unqualified()
    if "synthetic" in str(value):
        return "<synthetic pointer> -> " + text_of(value.dereference())
    if int(value) and target.name in CHARS:
        return quoted(value)
    if not int(value) or not is_outer or target.code == gdb.TYPE_CODE_VOID:
        return hex(int(value))
    if target.code == gdb.TYPE_CODE_FUNC:
        return f"{int(value):#x} <{gdb.block_for_pc(int(value)).function.name.partition('(')[0]}>"
    try:
        return f"{int(value):#x} -> {text_of(value.dereference())}"
    except gdb.MemoryError:
        return f"{int(value):#x} -> <unreadable>"


def text_of(value, is_outer=True):
    kind = value.type.strip_typedefs().unqualified()
    if kind.code == gdb.TYPE_CODE_STRUCT and not all(f.is_optimized_out for _, f in fields(value)):
        items = (f"{name} = {text_of(field, False)}" for name, field in fields(value))
        return "{" + ", ".join(items) + "}" if is_outer else "{...}"
    # gdb also calls the missing end of a struct a synthetic pointer.
    if value.is_optimized_out or (kind.code == gdb.TYPE_CODE_INT and "synthetic" in str(value)):
        return "<optimized out>"
    if kind.code == gdb.TYPE_CODE_REF:
        return text_of(value.referenced_value(), is_outer)
    if kind.code == gdb.TYPE_CODE_PTR:
        return pointer(value, is_outer)
    if kind.code == gdb.TYPE_CODE_ARRAY and kind.target().name in CHARS:
        return quoted(value, kind.sizeof)
    if kind.code == gdb.TYPE_CODE_ARRAY:
        return "{" + ", ".join(text_of(value[i]) for i in range(kind.range()[1] + 1)) + "}"
    if (kind.name in CHARS and not 32 <= int(value) < 127) or "unknown" in str(value):
        return str(int(value))
    return str(value).rpartition("::")[2]


def variables(frame):
    """The innermost variable of each name that was declared before the frame's line."""
    found, block = {}, frame.block()
    while True:
        for symbol in block:
            if symbol.is_argument or (symbol.line < frame.find_sal().line and symbol.type):
                found.setdefault(symbol.name, symbol)
        if block.function:
            return {name: text_of(symbol.value(frame)) for name, symbol in found.items()}
        block = block.superblock


def main():
    frame, frames = gdb.newest_frame(), {}
    listed = gdb.execute("info registers", to_string=True).splitlines()
    state = {
        "registers": dict(line.split()[:2] for line in listed),
        "instruction": frame.architecture().disassemble(frame.pc())[0]["asm"],
        "frames": frames,
    }
    while frame and not frame.name().startswith("Shop::"):
        if frame.type() != gdb.TAILCALL_FRAME and frame.name() != "main":
            frames[frame.name().partition("(")[0]] = variables(frame)
        frame = frame.older()
    print("STATE", json.dumps(state))


main()
