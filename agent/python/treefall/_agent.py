"""The way from an exception to the spool."""

from __future__ import annotations

import sys
from _contextvars import ContextVar

from treefall import _native
from treefall._event import Breadcrumb, Event
from treefall._groups import enclosing, leaves
from treefall._inputs import LEVEL_NAMES, as_dict, as_fingerprint, as_level, warn_once
from treefall._scopes import breadcrumbs_of, current, tags_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import TracebackType
    from typing import Any

    from treefall._native import StoredBreadcrumb
    from treefall._settings import Settings

settings: Settings = {}
# While a trail is asked for: gives why the calling thread has none, or None.
trail_off: Callable[[], str | None] | None = None
_in_before_send = ContextVar("treefall_in_before_send", default=False)


def report_uncaught(
    error: object,
    mechanism: str,
    traceback: TracebackType | None = None,
    level: str = "error",
    tags: dict[str, str] | None = None,
) -> None:
    """Report it, unless each of its leaves has been reported or is only a request to stop."""
    try:
        if isinstance(error, BaseException) and any(map(_is_news, leaves(error))):
            report(error, mechanism, level, tags, None, traceback)
    except Exception as failure:
        if _native.is_interruption(failure):
            raise


def _is_news(leaf: BaseException) -> bool:
    return not (isinstance(leaf, (SystemExit, KeyboardInterrupt)) or _native.was_reported(leaf))


def report(
    error: object,
    mechanism: str,
    level: object,
    own_tags: object = None,
    fingerprint: object = None,
    traceback: TracebackType | None = None,
) -> str | None:
    """Spool a report of `error`, and return its id. Raises only what a signal's handler does."""
    try:
        if not settings:
            return None
        handled = sys.exc_info()[1]
        groups = None if handled is None else enclosing(error, handled)
        scope = _native.scope_of(error) or current.get()
        tags = tags_of(scope) if own_tags is None else tags_of(scope) | as_dict(own_tags, "tags")
        parts = None if fingerprint is None else as_fingerprint(fingerprint)
        number = as_level(level, "error")
        crumbs = breadcrumbs_of(scope)
        no_trail = None if trail_off is None else trail_off()
        shows = settings["locals"]
        arguments = (
            error,
            traceback,
            None,
            groups,
            mechanism,
            number,
            tags,
            parts,
            crumbs,
            shows,
            no_trail,
        )
        before_send = settings["before_send"]
        if before_send is None or not isinstance(error, BaseException):
            return _native.capture(*arguments)
        if _in_before_send.get():
            return None
        event = Event(
            exception=error,
            mechanism=mechanism,
            level=LEVEL_NAMES[number - 1],
            tags=dict(tags),
            fingerprint=parts and list(parts),
            breadcrumbs=[_open_breadcrumb(*crumb) for crumb in list(crumbs)],
            locals=shows,
        )
        try:
            changed = _ask(before_send, event, traceback, groups)
        except BaseException as failure:
            # It may have been there to keep locals out.
            report_id = _native.capture(*arguments[:-2], False, no_trail)
            if _native.is_interruption(failure):
                raise
            warn_once(f"before_send raised {type(failure).__name__}; reporting without locals")
            return report_id
        return None if changed is None else _native.capture(*(*changed, no_trail))
    except BaseException as failure:
        if _native.is_interruption(failure):
            raise
        return None


def _ask(
    before_send: Callable[[Event], object],
    event: Event,
    traceback: TracebackType | None,
    groups: list[BaseException] | None,
) -> tuple[Any, ...] | None:
    """The arguments for `_native.capture`, or None if the report is dropped."""
    error, mechanism = event.exception, event.mechanism
    inside = _in_before_send.set(True)
    try:
        answer = before_send(event)
    finally:
        _in_before_send.reset(inside)
    for leaf in leaves(error):  # Whatever the answer is, no hook asks again.
        _native.mark_reported(leaf)
    if not isinstance(answer, Event):
        if answer is None or answer is False:
            return None
        warn_once("before_send must return its event, or None to drop the report")
        answer = event
    if answer.exception is not error and isinstance(answer.exception, BaseException):
        error, traceback, groups = answer.exception, None, None
    return (
        error,
        traceback,
        answer.message,
        groups,
        mechanism,
        as_level(answer.level, "error"),
        as_dict(answer.tags, "tags"),
        as_fingerprint(answer.fingerprint),
        [_close_breadcrumb(crumb) for crumb in answer.breadcrumbs],
        bool(answer.locals),
    )


def _open_breadcrumb(
    nanoseconds: int, message: str, category: str, level: int, data: dict[str, str]
) -> Breadcrumb:
    return Breadcrumb(
        time=nanoseconds / 1e9,
        message=message,
        category=category,
        level=LEVEL_NAMES[level - 1],
        data=dict(data),
    )


def _close_breadcrumb(crumb: Breadcrumb) -> StoredBreadcrumb:
    level = as_level(crumb.level, "info")
    return (int(crumb.time * 1e9), crumb.message, crumb.category, level, crumb.data)
