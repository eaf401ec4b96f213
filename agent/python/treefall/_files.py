"""The files between generated code and its author, and how to read them."""

from __future__ import annotations

from os import fsencode, stat
from os.path import abspath
from stat import S_ISREG

from treefall import _native
from treefall._freshness import may_have_changed, pass_on_interruption
from treefall._sources import decode

# The most that any setting lets the agent send of a file, and room for a map's copy of its sources.
_MOST_READ_BYTES = 32 << 20


class File:
    """A text, and what is known of where it came from.

    `source_map` is JSON. The paths in it start from the folder of `map_path`. `made` is when the
    text was generated, in nanoseconds since the epoch.
    """

    def __init__(
        self,
        path: str,
        text: str | None,
        *,
        source: File | None = None,
        source_map: str | None = None,
        map_path: str | None = None,
        made: int | None = None,
        is_template: bool = False,
    ) -> None:
        self.path = path
        self.text = text
        self.source = source
        self.source_map = source_map
        self.map_path = map_path or path
        self.made = made
        self.is_template = is_template


def is_pseudo(path: str) -> bool:
    """Whether it is a name such as "<orders>", which no file has."""
    return path.startswith("<") and path.endswith(">")


def whole_path(path: str) -> str:
    try:
        return path if is_pseudo(path) else abspath(path)
    except OSError as failure:  # The working folder is gone.
        pass_on_interruption(failure)
        return path


def time_of(path: str) -> int | None:
    """When it was last written."""
    try:
        return stat(path).st_mtime_ns
    except (OSError, ValueError) as failure:
        pass_on_interruption(failure)
        return None


def read(path: str, made: int | None = None, encoding: str | None = None) -> str | None:
    """The text of a regular file, unless it was edited, after `made`, while this process ran."""
    try:
        status = stat(path)
        if not S_ISREG(status.st_mode) or status.st_size > _MOST_READ_BYTES:
            return None
        if made is not None and status.st_mtime_ns > made and may_have_changed(path):
            return None
        return as_text(_native.read_file(fsencode(path), status.st_size), encoding) or None
    except (OSError, ValueError) as failure:
        pass_on_interruption(failure)
        return None


def as_text(data: bytes, encoding: str | None = None) -> str:
    """With no `encoding`, by Python's rules."""
    try:
        return data.decode(encoding).removeprefix("\ufeff") if encoding else decode(data)
    except (ValueError, LookupError):
        return data.decode(errors="replace")
