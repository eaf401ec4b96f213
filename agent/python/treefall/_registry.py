"""Stores the generated code that the program has declared with `register_generated`."""

from __future__ import annotations

import json
import os
import time
from collections import OrderedDict
from collections.abc import Mapping

from treefall import _maps, _native
from treefall._files import File, absolute_path, as_text, is_pseudo, read
from treefall._freshness import Recompiled
from treefall._inputs import warn_once
from treefall._map_comments import map_url

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType
    from typing import Any

_MAX_CHARACTERS = 32 << 20
_ENTRY_OVERHEAD_CHARACTERS = 1024  # This also bounds the number of entries.
_MAX_VERSIONS = 8

# Counts the registrations, so that caches can tell when they are stale.
generation = 0


class _Entry:
    def __init__(self, file: File) -> None:
        self.file = file
        self.recompiled = Recompiled(file.text or "")
        # Generated code may reuse the name of its Python source, which may be running too.
        source = file.source
        reuses_name = source and source.map_path == absolute_path(file.path)
        may_run = reuses_name and file.path.endswith(".py")
        self.original = Recompiled(source.text or "") if source and may_run else None
        texts = (file.text, file.source_map, file.source and file.source.text)
        self.size = _ENTRY_OVERHEAD_CHARACTERS + sum(len(text or "") for text in texts)


# Keyed by file name, least recently registered first. Each name keeps several versions, newest
# first, because old code may still be running.
_entries: OrderedDict[str, tuple[_Entry, ...]] = OrderedDict()
_size = 0


def register(filename: object, generated: object, source: object, source_map: object) -> None:
    global generation
    name = _path("filename", filename)
    if not isinstance(generated, (str, bytes)):
        raise TypeError(
            f"generated must be the text that is compiled, not {type(generated).__name__}"
        )
    text = as_text(generated) if isinstance(generated, bytes) else str.__str__(generated)
    original = None
    if source is not None:
        path = _path("source", source)
        original = File(path, None if is_pseudo(path) else read(path), map_path=absolute_path(path))
    elif source_map is None and map_url(text) is None:
        raise TypeError("give source, the path of the file that the author wrote, or a source_map")
    map_text, map_path = _map_from(source_map)
    beside = original.path if original and is_pseudo(name) else name
    entry = _Entry(
        File(
            name,
            text,
            source=original,
            source_map=map_text,
            map_path=absolute_path(map_path or beside),
            generated_at=time.time_ns(),
        )
    )
    for key in {name, absolute_path(name)}:
        _keep(key, entry)
    generation += 1
    _native.invalidate(os.path.basename(name))


def find(code: CodeType, _module_globals: dict[str, Any]) -> File | None:
    """Return the registered file that this code was compiled from, or None."""
    name = code.co_filename
    entries = _entries.get(name) or _entries.get(absolute_path(name), ())
    if len(entries) > 1 or (entries and entries[0].original):
        for entry in entries:
            if entry.recompiled.produces(code):
                return entry.file
        if entries[0].original and entries[0].original.produces(code):
            return None
    # No entry matches code that was compiled with other flags or from a modified syntax tree.
    files = (entry.file for entry in entries)
    return next((file for file in files if _may_produce(file.text or "", code)), None)


def link_at(path: str) -> File | None:
    """Return the file registered at this absolute path, unless it only reuses its source's name."""
    for entry in _entries.get(path, ())[:1]:
        if entry.file.source is None or entry.file.source.map_path != path:
            return entry.file
    return None


def _may_produce(text: str, code: CodeType) -> bool:
    """Guess whether `code` came from `text`. Unrelated code usually has names that `text` lacks."""
    names = [
        name
        for name in (code.co_name, *code.co_names, *code.co_varnames)[:200]
        if name.isidentifier() and name.isascii() and "__" not in name
    ]
    missing = sum(name not in text for name in names)
    lines = max(text.count("\n"), text.count("\r")) + 1
    return code.co_firstlineno <= lines and 4 * missing <= len(names)


def _keep(key: str, entry: _Entry) -> None:
    global _size
    before = _entries.pop(key, ())
    older = [each for each in before if each.file.text != entry.file.text][: _MAX_VERSIONS - 1]
    while older and entry.size + sum(each.size for each in older) > _MAX_CHARACTERS // 2:
        older.pop()
    kept = _entries[key] = (entry, *older)
    _size += sum(each.size for each in kept) - sum(each.size for each in before)
    while _size > _MAX_CHARACTERS and len(_entries) > 2:  # The newest entry may have two keys.
        dropped = sum(each.size for each in _entries.popitem(last=False)[1])
        _size -= dropped


def _path(name: str, value: object) -> str:
    if not isinstance(value, (str, bytes, os.PathLike)):
        raise TypeError(f"{name} must be a str or a path, not {type(value).__name__}")
    path = str.__str__(os.fsdecode(value))
    if not path or "\n" in path or "\0" in path or len(path) > 4096:
        raise ValueError(f"{name} is {path[:40]!r}; give a file's name, not its text")
    return path


def _map_from(given: object) -> tuple[str | None, str | None]:
    """Return the map's JSON and its path, if any. A bad map is a tool's fault, so only warn."""
    if given is None:
        return None, None
    if isinstance(given, Mapping):
        try:
            return json.dumps(dict(given)), None
        except (TypeError, ValueError) as error:
            raise TypeError(f"source_map must hold only what JSON can: {error}") from None
    if isinstance(given, (bytes, bytearray)):
        given = as_text(bytes(given), "utf-8")
    if not isinstance(given, (str, os.PathLike)):
        raise TypeError(f"source_map must be JSON, a dict or a path, not {type(given).__name__}")
    if isinstance(given, str) and given.lstrip("\ufeff \t\r\n").startswith(("{", "[", ")]}'")):
        text, path = given, None
    else:
        path = os.fsdecode(given)
        text = read(path, encoding="utf-8") or ""
    if type(_maps.parse(text)) is not dict:
        warn_once("register_generated got a source_map that is no JSON object, nor a file with one")
    return text, path
