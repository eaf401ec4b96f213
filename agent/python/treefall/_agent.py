"""Reports an exception: gathers its tags and breadcrumbs, calls `before_send`, and spools it."""

from __future__ import annotations

import sys
from _contextvars import ContextVar

from treefall import _debug, _native
from treefall._event import Breadcrumb, Event
from treefall._groups import enclosing, leaves, only_leaf
from treefall._inputs import LEVEL_NAMES, as_dict, as_fingerprint, as_level, warn_once
from treefall._scopes import current, details_of, process, tags_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import TracebackType
    from typing import Any

    from treefall._native import StoredBreadcrumb
    from treefall._settings import Settings

settings: Settings = {}
# Set while a trail is requested. It returns why the calling thread has no trail, or None.
trail_off: Callable[[], str | None] | None = None
_in_before_send = ContextVar("treefall_in_before_send", default=False)


def report_uncaught(
    error: object,
    mechanism: str,
    traceback: TracebackType | None = None,
    level: str = "error",
    tags: dict[str, str] | None = None,
    details: dict[str, object] | None = None,
) -> None:
    """Report `error`, unless each of its leaves is already reported or only asks to exit."""
    try:
        if isinstance(error, BaseException) and any(map(_needs_report, leaves(error))):
            report(error, mechanism, level, tags, None, traceback, details)
    except Exception as failure:
        _debug.failed("reporting an exception", failure)


def _needs_report(leaf: BaseException) -> bool:
    return not (isinstance(leaf, (SystemExit, KeyboardInterrupt)) or _native.was_reported(leaf))


def _is_ignored(leaf: BaseException) -> bool:
    """Whether `ignore_errors` has one of the exception's classes, itself or by name."""
    entries = settings["ignore_errors"]
    return any(
        kind in entries
        or kind.__qualname__ in entries
        or f"{kind.__module__}.{kind.__qualname__}" in entries
        # A package often exports a class that one of its modules defines.
        or f"{kind.__module__.partition('.')[0]}.{kind.__qualname__}" in entries
        for kind in type(leaf).__mro__
    )


def report(
    error: object,
    mechanism: str,
    level: object,
    new_tags: object = None,
    fingerprint: object = None,
    traceback: TracebackType | None = None,
    new_details: dict[str, object] | None = None,
) -> str | None:
    """Spool a report of `error` and return its id. Raises only what a signal handler raises."""
    try:
        if not settings or not isinstance(error, BaseException):
            return None
        if settings["ignore_errors"] and all(map(_is_ignored, leaves(error))):
            _debug.say(f"ignore_errors has {type(error).__name__}")
            return None
        handled = sys.exc_info()[1]
        groups = None if handled is None else enclosing(error, handled)
        # A group's only failure may come from a task that had its own user and tags.
        scope = _native.scope_of(only_leaf(error)) or _native.scope_of(error) or current.get()
        tags = tags_of(scope) if new_tags is None else tags_of(scope) | as_dict(new_tags, "tags")
        parts = None if fingerprint is None else as_fingerprint(fingerprint)
        number = as_level(level, "error")
        details = details_of(scope, error) | (new_details or {})
        crumbs = (scope or process).breadcrumbs
        no_trail = None if trail_off is None else trail_off()
        with_locals = settings["locals"]
        arguments = (
            error,
            traceback,
            None,
            groups,
            mechanism,
            number,
            tags,
            details,
            parts,
            crumbs,
        )
        before_send = settings["before_send"]
        if before_send is None:
            return _announced(_native.capture(*arguments, with_locals, no_trail), error, mechanism)
        if _in_before_send.get():
            return None
        event = Event(
            exception=error,
            mechanism=mechanism,
            level=LEVEL_NAMES[number - 1],
            tags=dict(tags),
            fingerprint=parts and list(parts),
            breadcrumbs=[_public_breadcrumb(*crumb) for crumb in list(crumbs)],
            locals=with_locals,
            details=details,
        )
        try:
            changed = _call_before_send(before_send, event, traceback, groups)
        except BaseException as failure:
            # The purpose of `before_send` may have been to keep locals out.
            report_id = _native.capture(*arguments, False, no_trail)
            _debug.failed("before_send", failure)
            warn_once(f"before_send raised {type(failure).__name__}; reporting without locals")
            return report_id
        if changed is None:
            _debug.say(f"before_send dropped {type(error).__name__}")
            return None
        return _announced(_native.capture(*(*changed, no_trail)), error, mechanism)
    except BaseException as failure:
        _debug.failed("making a report", failure)
        return None


def _announced(report_id: str | None, error: BaseException, mechanism: str) -> str | None:
    if _debug.enabled:
        outcome = f"is report {report_id}" if report_id else "was not kept"
        _debug.say(f"{type(error).__name__} from {mechanism} {outcome}")
    return report_id


def _call_before_send(
    before_send: Callable[[Event], object],
    event: Event,
    traceback: TracebackType | None,
    groups: list[BaseException] | None,
) -> tuple[Any, ...] | None:
    """Return the arguments for `_native.capture`, or None if `before_send` drops the report."""
    error, mechanism = event.exception, event.mechanism
    inside = _in_before_send.set(True)
    try:
        result = before_send(event)
    finally:
        _in_before_send.reset(inside)
    for leaf in leaves(error):  # No hook should report these again, whatever the result.
        _native.mark_reported(leaf)
    if not isinstance(result, Event):
        if result is None or result is False:
            return None
        warn_once("before_send must return its event, or None to drop the report")
        result = event
    if result.exception is not error and isinstance(result.exception, BaseException):
        error, traceback, groups = result.exception, None, None
    return (
        error,
        traceback,
        result.message,
        groups,
        mechanism,
        as_level(result.level, "error"),
        as_dict(result.tags, "tags"),
        as_dict(result.details, "details"),
        as_fingerprint(result.fingerprint),
        [_stored_breadcrumb(crumb) for crumb in result.breadcrumbs],
        bool(result.locals),
    )


def _public_breadcrumb(
    nanoseconds: int, message: str, category: str, level: int, data: dict[str, str]
) -> Breadcrumb:
    return Breadcrumb(
        time=nanoseconds / 1e9,
        message=message,
        category=category,
        level=LEVEL_NAMES[level - 1],
        data=dict(data),
    )


def _stored_breadcrumb(crumb: Breadcrumb) -> StoredBreadcrumb:
    level = as_level(crumb.level, "info")
    return (int(crumb.time * 1e9), crumb.message, crumb.category, level, crumb.data)
