"""Computes the interpreter's "Did you mean" hint, which needs the live objects."""

from __future__ import annotations

import os
import sys

from treefall import _native

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import TracebackType
    from typing import Any

# The modules that importing `traceback` loads, on any supported version.
_NEEDED = """traceback linecache tokenize token keyword textwrap re enum collections contextlib
functools operator reprlib types copyreg warnings""".split()  # noqa: SIM905
_Namespace: Any = type(sys.implementation)


def suggest(error: BaseException, traceback: TracebackType | None, message: str) -> str:
    """Return what this interpreter's traceback module would append to `message`."""
    if "traceback" not in sys.modules and any(map(_is_shadowed, _NEEDED)):
        return ""
    from traceback import TracebackException

    fake: Any = None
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
        fake = _Namespace(tb_frame=copy, tb_next=None)
    # A limit of 0 stops it from reading source, and `_seen` stops it from following the chain.
    text = str(TracebackException(type(error), error, fake, limit=0, _seen=set()))
    return text[len(message) :] if text.startswith(message) else ""


def _is_shadowed(module: str) -> bool:
    """Return whether importing `module` would run one of the program's files, like a token.py."""
    stem = os.path.join(sys.path[0], module)
    exists = os.path.exists(f"{stem}.py") or os.path.exists(os.path.join(stem, "__init__.py"))
    return exists and module not in sys.modules
