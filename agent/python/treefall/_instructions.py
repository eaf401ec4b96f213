"""Builds treefall.v1.Code.instructions, which lets the daemon find a token without columns."""

from __future__ import annotations

import dis
from types import CodeType

TYPE_CHECKING = False
if TYPE_CHECKING:
    from treefall._native import Instruction

_MAX_CODE_BYTES = 128 << 10
# These markers must match analysis/remap/bytecode/evaluation_order.h.
_KINDS = {str: '"', bytes: '"', int: "0", float: "0", complex: "0", CodeType: "<code>"}
_NAMING = {*dis.hasname, *dis.haslocal, *dis.hasfree, *dis.hasconst} - {dis.opmap.get("KW_NAMES")}
_JUMPING = {*dis.hasjrel, *dis.hasjabs}


def instructions_of(code: CodeType) -> tuple[Instruction, ...]:
    """Return the code's instructions. Constants' values are omitted, as they may be secret."""
    if len(code.co_code) > _MAX_CODE_BYTES:
        return ()
    # This also keeps `dis` from calling the `repr` of a constant that the program put there.
    plain = code.replace(co_consts=tuple(map(_kind_of, code.co_consts)))
    return tuple(
        (
            each.offset,
            each.opname,
            each.arg or 0,
            _names_of(each),
            dis.stack_effect(each.opcode, each.arg, jump=False),
            each.argval if each.opcode in _JUMPING else None,
        )
        for each in dis.get_instructions(plain)
    )


def _kind_of(constant: object) -> str:
    if constant is None or type(constant) is bool:
        return str(constant)
    return _KINDS.get(type(constant), "")


def _names_of(instruction: dis.Instruction) -> tuple[str, ...]:
    if instruction.opname == "LOAD_SMALL_INT":
        return (_KINDS[int],)
    if instruction.opcode not in _NAMING:
        return ()
    names = instruction.argval if type(instruction.argval) is tuple else (instruction.argval,)
    return tuple(name for name in names if name and type(name) is str)
