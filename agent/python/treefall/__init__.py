"""Treefall's agent: reports a program's failures to a treefalld, at little cost to the program."""

from __future__ import annotations

import builtins
import sys

from treefall import (
    _agent,
    _blocks,
    _describer,
    _inputs,
    _messages,
    _native,
    _scopes,
    _settings,
    _startup,
)
from treefall._event import Breadcrumb, Event

# Importing `typing` would take longer than importing the whole agent.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Mapping
    from contextlib import AbstractContextManager
    from os import PathLike

__all__ = [
    "Breadcrumb",
    "Event",
    "add_breadcrumb",
    "capture",
    "capture_message",
    "flush",
    "heartbeat",
    "init",
    "register_generated",
    "scope",
    "set_context",
    "set_tag",
    "set_user",
]


def init(
    *,
    server: str | None = None,
    token: str | None = None,
    project: str | None = None,
    tls: bool | None = None,
    tls_ca: str | PathLike[str] | None = None,
    release: str | None = None,
    environment: str | None = None,
    host: str | None = None,
    spool: str | PathLike[str] | None = None,
    in_app: str | Iterable[str | PathLike[str]] | None = None,
    in_app_exclude: str | Iterable[str | PathLike[str]] | None = None,
    secrets: str | Iterable[str] | None = None,
    not_secrets: str | Iterable[str] | None = None,
    ignore_errors: str | Iterable[type[BaseException] | str] | None = None,
    log_messages: bool | None = None,
    request_body: bool | None = None,
    debug: bool | None = None,
    tags: Mapping[str, object] | None = None,
    before_send: Callable[[Event], Event | None] | None = None,
    locals: bool = True,
    source: bool = True,
    columns: bool = True,
    logging: bool = True,
    signals: bool = True,
    hang_after: float | None = None,
    trail: int | None = None,
    max_exceptions: int | None = None,
    max_frames: int | None = None,
    max_message_bytes: int | None = None,
    max_local_bytes: int | None = None,
    max_source_bytes: int | None = None,
    max_spool_bytes: int | None = None,
    max_breadcrumbs: int | None = None,
) -> None:
    """Start reporting uncaught exceptions and fatal signals, and send what an earlier run left.

    A setting left as None comes from its variable, such as TREEFALL_SERVER, or else has its
    default. Calling this again replaces the settings.

    Raises:
        TypeError: an argument has the wrong type.
        ValueError: an argument has a value that cannot work.
    """
    # The parameter `locals` hides the built-in function.
    settings = _settings.resolve(builtins.locals())
    caller = sys._getframe().f_back
    if settings is not None:
        _startup.start(settings, caller.f_globals.get("__name__") if caller else None)
        _native.heartbeat()


def capture(
    exc: BaseException | None = None,
    *,
    tags: Mapping[str, object] | None = None,
    fingerprint: str | Iterable[object] | None = None,
    level: str = "error",
) -> str | None:
    """Report an exception, by default the one being handled, and return the report's id.

    The report has left the process when this returns. It never raises and never waits on the
    network. It returns None if nothing was recorded: before `init`, with no exception, when
    `ignore_errors` or `before_send` drops the report, or when the spool is nearly full. A repeat of
    a failure that waits there is then counted in its issue instead of kept.
    """
    try:
        error = sys.exc_info()[1] if exc is None else exc
        if error is not None and not isinstance(error, BaseException):
            _inputs.warn_once(
                f"capture takes an exception, not {type(error).__name__}; to report a text, call"
                " treefall.capture_message"
            )
            return None
        return _agent.report(error, "capture", level, tags, fingerprint)
    except (RecursionError, MemoryError):
        return None


def capture_message(
    message: str,
    level: str = "warning",
    tags: Mapping[str, object] | None = None,
    fingerprint: str | Iterable[object] | None = None,
) -> str | None:
    """Report a text with the caller's stack, and return the report's id as `capture` does."""
    try:
        text, caller = _native.text_of(message), sys._getframe().f_back
        return _messages.report_message(text, caller, "capture", level, tags, fingerprint)
    except (RecursionError, MemoryError):
        return None


def flush(timeout: float = 2.0) -> bool:
    """Wait until the daemon has stored all that this process captured.

    Returns False if `timeout` seconds pass first; the reports then stay spooled and go later. Also
    returns False, once, after a report was dropped or the daemon refused one.

    Raises:
        TypeError: `timeout` is not a number.
        ValueError: `timeout` is negative.
    """
    if not isinstance(timeout, (int, float)):
        raise TypeError(f"timeout is {timeout!r}; pass seconds, as in treefall.flush(5)")
    if not timeout >= 0:
        raise ValueError(f"timeout is {timeout}; pass seconds, as in treefall.flush(5)")
    return _native.flush(float(min(timeout, 1e12)))


def heartbeat() -> None:
    """Show that the program is making progress.

    With `init(hang_after=SECONDS)`, a process that does not call this for that long has all its
    threads reported, once for each hang.
    """
    _native.heartbeat()


def register_generated(
    filename: str | PathLike[str],
    *,
    generated: str | bytes,
    source: str | PathLike[str] | None = None,
    source_map: str | bytes | Mapping[str, object] | PathLike[str] | None = None,
) -> None:
    """Declare that code compiled as `filename` has the text `generated`, made from `source`.

    The code's frames then point into `source`, which is a file that is read now, or a name that is
    itself registered. `source_map` is a version 3 map, as JSON, a dict or a path. With a map,
    `source` may be left out. This may be called before or after `compile` and `init`. A second
    call for the same `filename` replaces the first.

    Raises:
        TypeError: an argument has the wrong type, or nothing says what the source is.
        ValueError: `filename` or `source` is not a file name.
    """
    # `_lineage` is imported now because a failing process may be unable to import it later.
    from treefall import _lineage, _registry  # noqa: F401

    _describer.add_finder(_registry.find, first=True)
    _registry.register(filename, generated, source, source_map)


def set_tag(name: str, value: object) -> None:
    """Tag later reports. A value of None removes the tag.

    The tag applies to the open request or `scope`, or else to the calling task or thread and the
    tasks that it starts. In the task or thread that called `init`, it applies to the whole process.
    """
    _scopes.set_tag(name, value)


def set_user(id: object = None, email: object = None, name: object = None) -> None:
    """Say whom later reports concern, in the same scope as `set_tag`. No arguments clears it."""
    facts = {"id": id, "email": email, "name": name}
    known = {key: value for key, value in facts.items() if value is not None}
    _scopes.set_context("user", known or None)


def set_context(name: str, facts: Mapping[str, object] | None) -> None:
    """Add a group of facts to later reports, in the same scope as `set_tag`. None removes it."""
    _scopes.set_context(name, facts)


def scope(tags: Mapping[str, object] | None = None) -> AbstractContextManager[None]:
    """A `with` block whose tags and breadcrumbs end with it, as a request's do.

    An exception that leaves the block keeps them, wherever it is reported.
    """
    return _blocks.Block({**_inputs.as_text_pairs(tags, "tags")})


def add_breadcrumb(
    message: str,
    *,
    category: str = "",
    level: str = "info",
    data: Mapping[str, object] | None = None,
) -> None:
    """Record something that the program did. Each report carries the latest breadcrumbs."""
    _scopes.add_breadcrumb(message, category, level, data)
