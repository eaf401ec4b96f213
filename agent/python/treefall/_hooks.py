"""Where uncaught exceptions surface in one process. Each hook reports, then does as before."""

from __future__ import annotations

import atexit
import sys

from treefall import _native
from treefall._agent import report
from treefall._imports import when_imported

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import TracebackType
    from typing import Any

_ours: list[object] = []  # The hooks that are installed, so that none is wrapped twice.


def report_uncaught(error: Any, mechanism: str, traceback: TracebackType | None = None) -> None:
    """Report it unless it has been, or is only a request to stop."""
    try:
        if isinstance(error, BaseException) and not (
            _native.was_reported(error) or _is_exit(error)
        ):
            level = "fatal" if mechanism in ("excepthook", "multiprocessing") else "error"
            report(error, mechanism, level, None, None, traceback)
    except Exception:
        pass  # The interpreter is ending and has taken the agent apart, or the stack is full.


def _is_exit(error: BaseException) -> bool:
    """Whether it is SystemExit, KeyboardInterrupt, or a group of those alone."""
    pending, seen = [error], set()
    while pending:
        member: Any = pending.pop()
        if isinstance(member, Exception):
            return False
        if any(base.__name__ == "BaseExceptionGroup" for base in type(member).__mro__):
            pending += member.exceptions if id(member) not in seen else ()
            seen.add(id(member))
        elif not isinstance(member, (SystemExit, KeyboardInterrupt)):
            return False
    return True


def install() -> None:
    """May be called again, and then wraps the hooks that the program has set since."""
    if not _ours:
        atexit.register(_at_exit)
    _chain(sys, "excepthook", _on_main_thread)
    _chain(sys, "unraisablehook", _on_unraisable)
    when_imported("threading", _watch_threads)
    when_imported("asyncio.base_events", lambda module: _watch_loop(module.BaseEventLoop))
    when_imported("uvloop", lambda module: _watch_loop(module.Loop))


def _chain(module: object, name: str, observe: Callable[..., None]) -> None:
    previous = getattr(module, name, None)
    if previous is None or any(previous is hook for hook in _ours):
        return

    def hook(*arguments: object) -> object:
        observe(*arguments)
        return previous(*arguments)

    _ours.append(hook)
    setattr(module, name, hook)
    # Libraries compare the two to learn whether the program has a hook of its own.
    if getattr(module, f"__{name}__", None) is previous:
        setattr(module, f"__{name}__", hook)


def _on_main_thread(kind: object = None, error: object = None, traceback: Any = None) -> None:
    report_uncaught(error, "excepthook", traceback)


def _on_unraisable(details: Any) -> None:
    report_uncaught(details.exc_value, "unraisable", details.exc_traceback)


def _on_thread(details: Any) -> None:
    report_uncaught(details.exc_value, "thread", details.exc_traceback)


def _watch_threads(threading: Any) -> None:
    # A thread calls this rather than `excepthook` itself, so that a hook which the program sets
    # later, and which chains to nothing, hides no failure.
    def watched(invoke: Callable[[object], None]) -> Callable[[object], None]:
        def report_and_invoke(thread: object) -> None:
            report_uncaught(sys.exc_info()[1], "thread")
            invoke(thread)

        return report_and_invoke

    _chain(threading, "excepthook", _on_thread)
    make = threading._make_invoke_excepthook
    threading._make_invoke_excepthook = lambda: watched(make())


def _watch_loop(loop_class: Any) -> None:
    previous = loop_class.call_exception_handler

    def call_exception_handler(self: object, context: dict[str, object]) -> object:
        if isinstance(context, dict):
            report_uncaught(context.get("exception"), "asyncio")
        return previous(self, context)

    loop_class.call_exception_handler = call_exception_handler


def _at_exit() -> None:
    # A hook that the program set later may have chained to nothing. What ended the program is
    # still in `sys.last_value`; test runners and consoles put what they have caught there too.
    error = getattr(sys, "last_value", None)
    traceback = getattr(sys, "last_traceback", None)
    if traceback is not None and not any(sys.excepthook is hook for hook in _ours):
        frame = traceback.tb_frame
        if frame.f_back is None and frame.f_globals.get("__name__") in ("__main__", "runpy"):
            report_uncaught(error, "excepthook", traceback)
    _native.begin_exit()
