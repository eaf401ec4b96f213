"""Where uncaught exceptions surface in one process. Each hook reports, then does as before."""

from __future__ import annotations

import atexit
import sys

from treefall import _native
from treefall._agent import report_uncaught
from treefall._imports import observe, when_imported

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_ours: list[object] = []  # The hooks that are installed, so that none is wrapped twice.
_covers_threads = False


def install() -> None:
    """May be called again, and then wraps the hooks that the program has set since."""
    if not _ours:
        atexit.register(_at_exit)
    _chain(sys, "excepthook", _on_main_thread)
    _chain(sys, "unraisablehook", _on_unraisable)
    when_imported("threading", _watch_threads)


def _chain(module: object, name: str, report: Callable[..., None]) -> None:
    previous = getattr(module, name, None)
    if previous is None or any(previous is hook for hook in _ours):
        return

    def hook(*arguments: object) -> object:
        report(*arguments)
        return previous(*arguments)

    _ours.append(hook)
    setattr(module, name, hook)
    # Libraries compare the two to learn whether the program has a hook of its own.
    if getattr(module, f"__{name}__", None) is previous:
        setattr(module, f"__{name}__", hook)


def _on_main_thread(kind: object = None, error: object = None, traceback: Any = None) -> None:
    report_uncaught(error, "excepthook", traceback, "fatal")


def _on_unraisable(details: Any) -> None:
    report_uncaught(details.exc_value, "unraisable", details.exc_traceback)


def _watch_threads(threading: Any) -> None:
    # A thread calls this rather than `excepthook` itself, so that a hook which the program sets
    # later, and which chains to nothing, hides no failure.
    def watched(invoke: Callable[[object], None]) -> Callable[[object], None]:
        def report_and_invoke(thread: object) -> None:
            report_uncaught(sys.exc_info()[1], "thread")
            invoke(thread)

        return report_and_invoke

    make = threading._make_invoke_excepthook
    threading._make_invoke_excepthook = lambda: watched(make())
    for thread in list(threading._dangling):  # Those that were made before `init`.
        if hasattr(thread, "_invoke_excepthook"):
            thread._invoke_excepthook = watched(thread._invoke_excepthook)


def _at_exit() -> None:
    # A hook that the program set later may have chained to nothing. What ended the program is
    # still in `sys.last_value`; test runners and consoles put what they have caught there too.
    error = getattr(sys, "last_value", None)
    traceback = getattr(sys, "last_traceback", None)
    if traceback is not None and not any(sys.excepthook is hook for hook in _ours):
        frame = traceback.tb_frame
        if frame.f_back is None and frame.f_globals.get("__name__") in ("__main__", "runpy"):
            report_uncaught(error, "excepthook", traceback, "fatal")
    _native.begin_exit()


def install_signal_stacks() -> None:
    """Let every thread run the handler of fatal signals, even after a stack overflow."""
    global _covers_threads
    _native.cover_threads()
    if not _covers_threads:
        _covers_threads = True
        # A library that is loaded later may start threads of its own.
        loader = sys.modules["_frozen_importlib_external"].ExtensionFileLoader
        observe(loader, "create_module", after=_cover)
        when_imported("ctypes", lambda ctypes: observe(ctypes.CDLL, "__init__", after=_cover))
        # That puts back the handlers from before its own, which may be from before ours.
        when_imported("faulthandler", lambda module: observe(module, "disable", after=_cover))


def _cover(*_: object, **__: object) -> None:
    _native.cover_threads()
