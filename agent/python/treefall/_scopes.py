"""Keeps tags and breadcrumbs for the process, for each request and for each task."""

from __future__ import annotations

from _contextvars import ContextVar
from time import time_ns

from treefall import _native
from treefall._inputs import as_level, as_text_pairs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from contextvars import Token

    from treefall._native import StoredBreadcrumb

    Tags = dict[str, str | None]  # None hides a tag of the process.


class Scope:
    """A set of tags and breadcrumbs.

    The scope of a `with` block is shared by everything that runs in the block, because a framework
    may run one request in several tasks or threads. Any other scope is replaced rather than
    modified, so that each task has its own.
    """

    __slots__ = ("breadcrumbs", "late_tags", "shared", "tags")

    def __init__(self, tags: Tags, breadcrumbs: list[StoredBreadcrumb], shared: bool) -> None:
        self.tags = tags
        self.breadcrumbs = breadcrumbs
        self.shared = shared
        # Returns the tags that are not known when a request begins, such as its route.
        self.late_tags: Callable[[], dict[str, str]] | None = None

    def all_tags(self) -> Tags:
        late = self.late_tags
        try:
            return self.tags if late is None else {**late(), **self.tags}
        except Exception:
            return self.tags

    def frozen(self) -> Scope:
        """Return a copy to store with an exception. It drops `late_tags`, which holds a request."""
        return Scope(self.all_tags(), self.breadcrumbs, shared=False)


current: ContextVar[Scope | None] = ContextVar("treefall_scope", default=None)
_process_tags: dict[str, str] = {}
_process_breadcrumbs: list[StoredBreadcrumb] = []
_max_breadcrumbs = 100
# Identifies the context that called `init`: a token can be reset only in the context that made it.
_init_context: ContextVar[None] = ContextVar("treefall_home")
_init_token = _init_context.set(None)


def configure(tags: dict[str, str], max_breadcrumbs: int) -> None:
    global _init_token, _max_breadcrumbs
    _init_token = _init_context.set(None)
    _max_breadcrumbs = max_breadcrumbs
    _process_tags.update(tags)
    _native.set_process_tags(_process_tags)


def _in_init_context() -> bool:
    global _init_token
    try:
        _init_context.reset(_init_token)
    except (ValueError, RuntimeError):
        return False
    _init_token = _init_context.set(None)
    return True


def set_tag(name: object, value: object) -> None:
    key, text = _native.text_of(name), None if value is None else _native.text_of(value)
    scope = current.get()
    if scope is not None and scope.shared:
        scope.tags[key] = text
    elif not _in_init_context():
        tags = scope.tags if scope is not None else {}
        current.set(Scope(tags | {key: text}, _process_breadcrumbs, shared=False))
    else:
        if text is None:
            _process_tags.pop(key, None)
        else:
            _process_tags[key] = text
        _native.set_process_tags(_process_tags)


def add_breadcrumb(message: object, category: object, level: object, data: object) -> None:
    text = _native.text_of
    pairs = as_text_pairs(data, "data") if data is not None else {}
    store_breadcrumb(text(message), text(category), as_level(level, "info"), pairs)


def store_breadcrumb(message: str, category: str, level: int, data: dict[str, str]) -> None:
    """Store a breadcrumb. This runs for every log record, so it makes as few calls as it can."""
    scope = current.get()
    crumbs = _process_breadcrumbs if scope is None else scope.breadcrumbs
    crumbs.append((time_ns(), message, category, level, data))
    del crumbs[: -_max_breadcrumbs if _max_breadcrumbs else None]


def tags_of(scope: Scope | None) -> dict[str, str]:
    """Return the tags in effect. The caller must not modify the result."""
    if scope is None:
        return _process_tags
    merged = {**_process_tags, **scope.all_tags()}
    return {name: value for name, value in merged.items() if value is not None}


def breadcrumbs_of(scope: Scope | None) -> list[StoredBreadcrumb]:
    return _process_breadcrumbs if scope is None else scope.breadcrumbs


class Block:
    """Opens a shared scope in a `with` block. It can be entered again, as for a streamed response.

    A `fresh` block inherits nothing from the surrounding scope, which may belong to another
    request.
    """

    def __init__(self, tags: dict[str, str], *, fresh: bool = False) -> None:
        outer = None if fresh else current.get()
        inherited = outer.all_tags() if outer is not None else {}
        crumbs = [] if fresh else list(breadcrumbs_of(outer))
        self.scope = Scope({**inherited, **tags}, crumbs, shared=True)
        self._tokens: list[Token[Scope | None]] = []

    def __enter__(self) -> None:
        self._tokens.append(current.set(self.scope))

    def __exit__(self, kind: object = None, error: object = None, traceback: object = None) -> None:
        if error is not None:
            _native.note_leaving(error, self.scope.frozen(), 0, None)
        try:
            current.reset(self._tokens.pop())
        except ValueError:
            pass  # A generator is being closed in another context, which never had this scope.
