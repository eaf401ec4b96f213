"""`multiprocessing` children, which catch their own exceptions and leave by `os._exit`."""

from __future__ import annotations

import sys

from treefall import _agent, _native, _scopes
from treefall._agent import report_uncaught
from treefall._imports import when_imported
from treefall._inputs import warn_once

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import TracebackType
    from typing import Any

    from treefall._settings import Settings


def install() -> None:
    when_imported("multiprocessing.process", _watch_processes)


def _watch_processes(process: Any) -> None:
    previous = process.BaseProcess._bootstrap

    def _bootstrap(self: Any, *arguments: object, **keywords: object) -> object:
        _watch_run(self)
        try:
            return previous(self, *arguments, **keywords)
        finally:
            _native.flush_at_exit()

    process.BaseProcess._bootstrap = _bootstrap
    # Each Process copies this dict, and pickles it where the child is not forked from its parent.
    process.current_process()._config.setdefault("treefall", _Heirloom())


def _watch_run(child: Any) -> None:
    own = vars(child).get("run")

    def get_run() -> Callable[[], object]:
        # The child may pickle itself for children of its own, so it is put back as it was.
        del child.run
        if own is not None:
            child.run = own
        run: Callable[[], object] = child.run
        return run

    def on_error(error: BaseException, traceback: TracebackType | None) -> None:
        if traceback is not None:
            # The frame that is about to catch it, and that the printed traceback starts with.
            frame = sys._getframe(1)
            traceback = type(traceback)(traceback, frame, frame.f_lasti, frame.f_lineno)
        report_uncaught(error, "multiprocessing", traceback, "fatal")

    child.run = _native.watch(get_run, on_error)


class _Heirloom:
    """Starts the agent, with its parent's settings, in the child that unpickles it."""

    def __reduce__(self) -> tuple[object, ...]:
        import pickle

        try:
            before_send = pickle.dumps(_agent.settings["before_send"])
        except Exception:
            before_send = b""
        settings = _agent.settings | {
            "before_send": None,
            "tags": dict(_scopes.tags_of(_scopes.current.get())),
        }
        return _inherit, (settings, before_send)


def _inherit(settings: Settings, before_send: bytes) -> _Heirloom:
    import pickle

    from treefall._startup import start

    try:
        settings["before_send"] = pickle.loads(before_send)
    except Exception:
        # The child has run the main module again, which may have called `init`.
        settings["before_send"] = _agent.settings.get("before_send")
        if settings["before_send"] is None:
            settings["locals"] = False
            warn_once(
                "before_send cannot be pickled for a multiprocessing child, which reports without"
                " it and without locals; define it at the top of a module"
            )
    start(settings)
    return _Heirloom()
