"""The agent's state in this process, and the way from an exception to the spool."""

from __future__ import annotations

from _collections_abc import Mapping
from _contextvars import ContextVar
from time import time_ns

from treefall import _native
from treefall._event import Breadcrumb, Event

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import TracebackType
    from typing import Any

    from treefall._native import StoredBreadcrumb
    from treefall._settings import Settings

_LEVEL_NAMES = ("debug", "info", "warning", "error", "fatal")
_LEVELS = {name: number for number, name in enumerate(_LEVEL_NAMES, 1)} | {"critical": 5}

settings: Settings = {}
tags: dict[str, str] = {}
_breadcrumbs: list[StoredBreadcrumb] = []
_in_before_send = ContextVar("treefall_in_before_send", default=False)
_warned: set[str] = set()


def warn_once(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        _native.warn(message)


def set_tag(name: object, value: object) -> None:
    key = _native.text_of(name)
    if value is None:
        tags.pop(key, None)
    else:
        tags[key] = _native.text_of(value)


def add_breadcrumb(message: object, category: object, level: object, data: object) -> None:
    # All is text from here on, so that a breadcrumb keeps none of the program's objects alive.
    text = _native.text_of
    pairs = {text(name): text(value) for name, value in _as_dict(data, "data").items()}
    _breadcrumbs.append((time_ns(), text(message), text(category), _level(level, "info"), pairs))
    most = settings.get("max_breadcrumbs", 100)
    del _breadcrumbs[: -most if most else None]


def report(
    error: object,
    mechanism: str,
    level: object,
    own_tags: object = None,
    fingerprint: object = None,
    traceback: TracebackType | None = None,
) -> str | None:
    """Spool a report of `error`, and return its id. Never raises."""
    try:
        if not settings:
            return None
        all_tags = tags if own_tags is None else tags | _as_dict(own_tags, "tags")
        parts = None if fingerprint is None else _as_parts(fingerprint)
        number = _level(level, "error")
        arguments = (error, traceback, None, mechanism, number, all_tags, parts, _breadcrumbs)
        before_send = settings["before_send"]
        if before_send is None or not isinstance(error, BaseException):
            return _native.capture(*arguments, settings["locals"])
        if _in_before_send.get():
            return None
        event = Event(
            exception=error,
            mechanism=mechanism,
            level=_LEVEL_NAMES[number - 1],
            tags=dict(all_tags),
            fingerprint=parts and list(parts),
            breadcrumbs=[_open_breadcrumb(*crumb) for crumb in list(_breadcrumbs)],
            locals=settings["locals"],
        )
        try:
            return _ask_and_report(before_send, event, traceback)
        except KeyboardInterrupt:
            _native.capture(*arguments, False)
            raise
        except BaseException as failure:
            # It may have been there to keep locals out.
            warn_once(f"before_send raised {type(failure).__name__}; reporting without locals")
        return _native.capture(*arguments, False)
    except KeyboardInterrupt:
        raise  # The user's Ctrl-C is for the program.
    except BaseException:
        return None


def _ask_and_report(
    before_send: Callable[[Event], object], event: Event, traceback: TracebackType | None
) -> str | None:
    original, mechanism = event.exception, event.mechanism
    inside = _in_before_send.set(True)
    try:
        answer = before_send(event)
    finally:
        _in_before_send.reset(inside)
    if not isinstance(answer, Event):
        if answer is None or answer is False:
            return None
        warn_once("before_send must return its event, or None to drop the report")
        answer = event
    return _native.capture(
        answer.exception if isinstance(answer.exception, BaseException) else original,
        traceback if answer.exception is original else None,
        answer.message,
        mechanism,
        _level(answer.level, "error"),
        _as_dict(answer.tags, "tags"),
        None if answer.fingerprint is None else _as_parts(answer.fingerprint),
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
        level=_LEVEL_NAMES[level - 1],
        data=dict(data),
    )


def _close_breadcrumb(crumb: Breadcrumb) -> StoredBreadcrumb:
    level = _level(crumb.level, "info")
    return (int(crumb.time * 1e9), crumb.message, crumb.category, level, crumb.data)


def _level(name: object, default: str) -> int:
    if type(name) is str and (number := _LEVELS.get(name) or _LEVELS.get(name.lower())):
        return number
    warn_once(f"a level is one of {', '.join(_LEVEL_NAMES)}; using {default}")
    return _LEVELS[default]


def _as_dict(mapping: object, what: str) -> dict[Any, Any]:
    if type(mapping) is dict:
        return mapping
    try:
        if mapping is None or isinstance(mapping, Mapping):
            return dict(mapping or {})
    except Exception:
        pass
    warn_once(f"{what} must be a dict; leaving it out")
    return {}


def _as_parts(fingerprint: Any) -> list[object]:
    if not isinstance(fingerprint, (str, bytes)):
        try:
            return [part for _, part in zip(range(1000), fingerprint)]
        except Exception:
            pass
    return [fingerprint]
