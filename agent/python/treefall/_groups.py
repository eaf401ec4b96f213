"""Exception groups, built in or from the backport: their leaves, and where a member is in one."""

from __future__ import annotations

import builtins
import sys

from treefall import _native

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence
    from typing import Any

    # By a member's id: the id of its group, and its index there.
    Places = dict[int, tuple[int, int]]

_BUILT_IN = getattr(builtins, "BaseExceptionGroup", None)
_MOST_HANDLERS = 16
_MOST_LEVELS = 1000

# The last group that was searched, so that capturing each member in turn takes linear time.
_last: tuple[int | None, Places] = (None, {})


def _members(error: Any) -> Sequence[BaseException]:
    group: Any = _BUILT_IN or getattr(sys.modules.get("exceptiongroup"), "BaseExceptionGroup", ())
    members: Sequence[BaseException] = error.exceptions if isinstance(error, group) else ()
    return members


def leaves(error: BaseException) -> Iterator[BaseException]:
    pending, seen = [error], {id(error)}
    while pending:
        if members := _members(error := pending.pop()):
            pending += [member for member in members if id(member) not in seen]
            seen.update(map(id, members))
        else:
            yield error


def enclosing(error: object, handled: BaseException | None) -> list[BaseException] | None:
    """The groups around `error`, outermost first, if one that is being handled holds it."""
    for _ in range(_MOST_HANDLERS):
        if handled is None:
            break
        is_group = handled is not error and _members(handled) and not _is_stand_in(handled)
        if is_group and (path := _path(handled, error)):
            return path
        handled = handled.__context__  # What a handler further out has.
    return None


def _is_stand_in(group: Any) -> bool:
    """Whether `except*` made it, to hand over an exception that was raised alone."""
    if group.message != "" or len(group.exceptions) != 1:
        return False
    own, members = group.__traceback__, group.exceptions[0].__traceback__
    return own is None or (members is not None and own.tb_frame is members.tb_frame)


def _path(group: BaseException, error: object) -> list[BaseException] | None:
    global _last
    serial, places = _last
    if serial is None or serial != _native.serial_of(group):
        serial, places = _last = _native.serial_of(group), _places(group)
    indexes: list[int] = []
    at = id(error)
    while at in places and len(indexes) < _MOST_LEVELS:
        at, index = places[at]
        indexes.append(index)
    if at != id(group):
        return None
    path = [group]
    for index in reversed(indexes[1:]):
        path.append(_members(path[-1])[index])
    return path


def _places(group: BaseException) -> Places:
    places: Places = {}
    pending = [group]
    for outer in pending:
        for index, member in enumerate(_members(outer)):
            if id(member) not in places and member is not group:
                places[id(member)] = (id(outer), index)
                pending.append(member)
    return places
