"""Hooks for uncaught exceptions, which report and then call the previous hook, and for signals."""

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

_agent_hooks: list[object] = []  # Listed so that no hook is wrapped twice.
_watches_libraries = False


def install() -> None:
    """Install the hooks. A second call wraps any hooks that the program has set since."""
    if not _agent_hooks:
        atexit.register(_at_exit)
    _chain(sys, "excepthook", _on_main_thread)
    _chain(sys, "unraisablehook", _on_unraisable)
    when_imported("threading", _watch_threads)
    _keep_memory_reserve()
    when_imported("resource", _watch_limits)


def _chain(module: object, name: str, report: Callable[..., None]) -> None:
    previous = getattr(module, name, None)
    if previous is None or any(previous is hook for hook in _agent_hooks):
        return

    def hook(*arguments: object) -> object:
        report(*arguments)
        return previous(*arguments)

    _agent_hooks.append(hook)
    setattr(module, name, hook)
    # Libraries compare `excepthook` with `__excepthook__` to see if the program has set a hook.
    if getattr(module, f"__{name}__", None) is previous:
        setattr(module, f"__{name}__", hook)


def _on_main_thread(kind: object = None, error: object = None, traceback: Any = None) -> None:
    report_uncaught(error, "excepthook", traceback, "fatal")


def _on_unraisable(details: object = None, *_: object) -> None:
    # The previous hook is the one to reject a wrong argument.
    if type(details).__name__ == "UnraisableHookArgs":
        known: Any = details
        report_uncaught(known.exc_value, "unraisable", known.exc_traceback)


def _watch_threads(threading: Any) -> None:
    # Patch the function through which a thread calls `excepthook`, not the hook itself. Then a hook
    # that the program sets later cannot hide a failure by not chaining.
    def watched(invoke: Callable[[object], None]) -> Callable[[object], None]:
        def report_and_invoke(thread: object) -> None:
            report_uncaught(sys.exc_info()[1], "thread")
            invoke(thread)

        return report_and_invoke

    make = threading._make_invoke_excepthook
    threading._make_invoke_excepthook = lambda: watched(make())
    for thread in list(threading._dangling):  # These threads were created before `init`.
        if hasattr(thread, "_invoke_excepthook"):
            thread._invoke_excepthook = watched(thread._invoke_excepthook)


def _watch_limits(resource: object) -> None:
    observe(resource, "setrlimit", after=_keep_memory_reserve)


def _keep_memory_reserve(*_: object) -> None:
    _native.keep_memory_reserve()


def _at_exit() -> None:
    # A hook that the program set later may not have chained to the agent's. The fatal exception is
    # still in `sys.last_value`. Test runners and consoles also store caught exceptions there, so
    # the traceback must start at the top level.
    error = getattr(sys, "last_value", None)
    traceback = getattr(sys, "last_traceback", None)
    if traceback is not None and not any(sys.excepthook is hook for hook in _agent_hooks):
        frame = traceback.tb_frame
        if frame.f_back is None and frame.f_globals.get("__name__") in ("__main__", "runpy"):
            report_uncaught(error, "excepthook", traceback, "fatal")
    _native.begin_exit()


def install_signal_stacks() -> None:
    """Let every thread run the handler of fatal signals, even after a stack overflow."""
    global _watches_libraries
    _native.install_signal_stacks()
    if not _watches_libraries:
        _watches_libraries = True
        # A library that is loaded later may start threads of its own.
        loader = sys.modules["_frozen_importlib_external"].ExtensionFileLoader
        observe(loader, "create_module", after=_reinstall_signal_stacks)
        when_imported(
            "ctypes",
            lambda ctypes: observe(ctypes.CDLL, "__init__", after=_reinstall_signal_stacks),
        )


def _reinstall_signal_stacks(*_: object, **__: object) -> None:
    _native.install_signal_stacks()
