"""The "Did you mean" that the interpreter adds to a message. It needs the live objects."""

from __future__ import annotations

import os
import sys

from treefall import _native

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import TracebackType
    from typing import Any

# What importing `traceback` imports, on any version.
_NEEDED = """traceback linecache tokenize token keyword textwrap re enum collections contextlib
functools operator reprlib types copyreg warnings""".split()  # noqa: SIM905
_Namespace: Any = type(sys.implementation)


def suggest(error: BaseException, traceback: TracebackType | None, message: str) -> str:
    """What the traceback module would append to `message`, in this version's own words."""
    if "traceback" not in sys.modules and any(map(_is_shadowed, _NEEDED)):
        return ""
    from traceback import TracebackException

    stand_in: Any = None
    if traceback is not None:
        while traceback.tb_next is not None:
            traceback = traceback.tb_next
        # On the real frame, reading `f_locals` would leave a copy that keeps its objects alive.
        frame = traceback.tb_frame
        copy = _Namespace(
            f_locals=_native.variables(frame),
            f_globals=frame.f_globals,
            f_builtins=frame.f_builtins,
            f_code=frame.f_code,
        )
        stand_in = _Namespace(tb_frame=copy, tb_next=None)
    # With a limit of 0 it reads no source, and with `_seen` it follows no chain.
    text = str(TracebackException(type(error), error, stand_in, limit=0, _seen=set()))
    return text[len(message) :] if text.startswith(message) else ""


def _is_shadowed(module: str) -> bool:
    """Whether importing it would run a file of the program's, such as its own token.py."""
    stem = os.path.join(sys.path[0], module)
    own = os.path.exists(f"{stem}.py") or os.path.exists(os.path.join(stem, "__init__.py"))
    return own and module not in sys.modules
