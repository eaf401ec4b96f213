"""Whose tags and breadcrumbs are whose: the process's, a request's, or a task's."""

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
    """A block's scope is shared by all that runs in it, in whatever task or thread: a framework
    may run one request in several. Any other is replaced, never changed, so each task has its own.
    """

    __slots__ = ("breadcrumbs", "late_tags", "shared", "tags")

    def __init__(self, tags: Tags, breadcrumbs: list[StoredBreadcrumb], shared: bool) -> None:
        self.tags = tags
        self.breadcrumbs = breadcrumbs
        self.shared = shared
        # Gives the tags that are not known when a request begins, such as its route.
        self.late_tags: Callable[[], dict[str, str]] | None = None

    def all_tags(self) -> Tags:
        late = self.late_tags
        try:
            return self.tags if late is None else {**late(), **self.tags}
        except Exception:
            return self.tags

    def frozen(self) -> Scope:
        """A copy to keep beside an exception, without `late_tags`, which holds the request."""
        return Scope(self.all_tags(), self.breadcrumbs, shared=False)


current: ContextVar[Scope | None] = ContextVar("treefall_scope", default=None)
_process_tags: dict[str, str] = {}
_process_breadcrumbs: list[StoredBreadcrumb] = []
_most_breadcrumbs = 100
# A token can be used only in the context that made it, which is how that context is known.
_home: ContextVar[None] = ContextVar("treefall_home")
_home_token = _home.set(None)


def configure(tags: dict[str, str], most_breadcrumbs: int) -> None:
    global _home_token, _most_breadcrumbs
    _home_token = _home.set(None)
    _most_breadcrumbs = most_breadcrumbs
    _process_tags.update(tags)
    _native.set_process_tags(_process_tags)


def _is_home() -> bool:
    global _home_token
    try:
        _home.reset(_home_token)
    except (ValueError, RuntimeError):
        return False
    _home_token = _home.set(None)
    return True


def set_tag(name: object, value: object) -> None:
    key, text = _native.text_of(name), None if value is None else _native.text_of(value)
    scope = current.get()
    if scope is not None and scope.shared:
        scope.tags[key] = text
    elif not _is_home():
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
    keep_breadcrumb(text(message), text(category), as_level(level, "info"), pairs)


def keep_breadcrumb(message: str, category: str, level: int, data: dict[str, str]) -> None:
    """Each log record comes this way, so it calls as little as it can."""
    scope = current.get()
    trail = _process_breadcrumbs if scope is None else scope.breadcrumbs
    trail.append((time_ns(), message, category, level, data))
    del trail[: -_most_breadcrumbs if _most_breadcrumbs else None]


def tags_of(scope: Scope | None) -> dict[str, str]:
    """Not to be changed."""
    if scope is None:
        return _process_tags
    merged = {**_process_tags, **scope.all_tags()}
    return {name: value for name, value in merged.items() if value is not None}


def breadcrumbs_of(scope: Scope | None) -> list[StoredBreadcrumb]:
    return _process_breadcrumbs if scope is None else scope.breadcrumbs


class Block:
    """A shared scope, open within `with`. It may be entered again, as for a streamed response.

    A `fresh` one takes nothing from the scope around it, which for a request is another's.
    """

    def __init__(self, tags: dict[str, str], *, fresh: bool = False) -> None:
        outer = None if fresh else current.get()
        inherited = outer.all_tags() if outer is not None else {}
        trail = [] if fresh else list(breadcrumbs_of(outer))
        self.scope = Scope({**inherited, **tags}, trail, shared=True)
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
