"""Reads the files that lead from generated code back to what its author wrote."""

from __future__ import annotations

from os import fsencode, stat
from os.path import abspath
from stat import S_ISREG

from treefall import _native
from treefall._freshness import may_have_changed, reraise_if_interruption
from treefall._sources import decode

# This covers the largest `max_source_bytes`, with a margin for a map that embeds its sources.
_MAX_READ_BYTES = 32 << 20


class File:
    """A text, and what is known about its origin.

    `source_map` is JSON, and the paths in it are relative to the folder of `map_path`.
    `generated_at` is in nanoseconds since the epoch.
    """

    def __init__(
        self,
        path: str,
        text: str | None,
        *,
        source: File | None = None,
        source_map: str | None = None,
        map_path: str | None = None,
        generated_at: int | None = None,
        is_template: bool = False,
    ) -> None:
        self.path = path
        self.text = text
        self.source = source
        self.source_map = source_map
        self.map_path = map_path or path
        self.generated_at = generated_at
        self.is_template = is_template


def is_pseudo(path: str) -> bool:
    """Return whether `path` is a name such as "<orders>" rather than a real file."""
    return path.startswith("<") and path.endswith(">")


def absolute_path(path: str) -> str:
    try:
        return path if is_pseudo(path) else abspath(path)
    except OSError as failure:  # The working directory has been deleted.
        reraise_if_interruption(failure)
        return path


def modified_time(path: str) -> int | None:
    """Return the file's modification time in nanoseconds, or None."""
    try:
        return stat(path).st_mtime_ns
    except (OSError, ValueError) as failure:
        reraise_if_interruption(failure)
        return None


def read(path: str, generated_at: int | None = None, encoding: str | None = None) -> str | None:
    """Return the text of a regular file, or None if it cannot be read.

    Also return None if the file was edited after `generated_at` and while this process was running.
    """
    try:
        status = stat(path)
        if not S_ISREG(status.st_mode) or status.st_size > _MAX_READ_BYTES:
            return None
        if (
            generated_at is not None
            and status.st_mtime_ns > generated_at
            and may_have_changed(path)
        ):
            return None
        return as_text(_native.read_file(fsencode(path), status.st_size), encoding) or None
    except (OSError, ValueError) as failure:
        reraise_if_interruption(failure)
        return None


def as_text(data: bytes, encoding: str | None = None) -> str:
    """Decode `data`. Without an `encoding`, follow the rules for Python source."""
    try:
        return data.decode(encoding).removeprefix("\ufeff") if encoding else decode(data)
    except (ValueError, LookupError):
        return data.decode(errors="replace")
