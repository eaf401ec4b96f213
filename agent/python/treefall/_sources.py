"""Finds the text that a code object was compiled from, where the traceback module would."""

from __future__ import annotations

import sys
from os import fsencode, stat
from stat import S_ISREG

from treefall import _native
from treefall._freshness import Recompiled, is_as_loaded, may_have_changed, pass_on_interruption
from treefall._map_comments import MAP_COMMENT, without_inline_map

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType
    from typing import Any

    from treefall._native import Source

# treefall.v1.SourceState.
_AS_LOADED, _CHANGED, MISMATCHED, _CUT = range(4)
NO_SOURCE = (None, _AS_LOADED)
# Source::Kind of agent/core/code.h.
PUBLIC, PYTHON, FOREIGN = range(3)


class Text:
    """One version of one file."""

    def __init__(
        self, version: object, source: Source | None, state: int, whole: str, suspect: bool
    ) -> None:
        self.version = version
        self.source = source
        self.state = state
        # The text, where it may be newer than the code.
        self.recompiled = Recompiled(whole) if suspect else None
        self.with_map_comment = whole if MAP_COMMENT in whole else None
        self.sample = whole[:2048]


class Sources:
    """Unless it `sends` them, texts are only looked at."""

    def __init__(self, most_bytes: int, sends: bool) -> None:
        self.most_bytes = most_bytes
        self.sends = sends
        self._texts: dict[str, Text] = {}

    def forget(self) -> None:
        self._texts.clear()

    def find(
        self, code: CodeType, module_globals: dict[str, Any], standard: bool
    ) -> tuple[Text | None, int]:
        """The text and its state. The `standard` library has no secrets to mask."""
        name = code.co_filename
        imported = "__loader__" in module_globals and module_globals.get("__file__") == name
        try:
            text = self._load(code, module_globals, standard)
        except (RecursionError, MemoryError):
            raise  # The next report may fare better.
        except Exception as failure:
            if _native.is_interruption(failure):
                raise
            text = None
        if text is None:
            return (None, _CHANGED) if imported and may_have_changed(name) else NO_SOURCE
        self._texts[name] = text
        # A program may name any file for code that it generates, such as a template.
        if text.recompiled is None or not (imported or name.endswith(".py")):
            return text, text.state
        fresh = is_as_loaded(name) if imported else None
        if fresh or (fresh is None and (text.state == _CUT or text.recompiled.gives(code))):
            return text, text.state
        return (None, _CHANGED) if imported else (text, MISMATCHED)

    def _load(self, code: CodeType, module_globals: dict[str, Any], standard: bool) -> Text | None:
        name = code.co_filename
        linecache: Any = sys.modules.get("linecache")
        entry = getattr(linecache, "cache", {}).get(name, ())
        pinned = len(entry) == 4 and entry[1] is None  # The program, or a loader, put it there.
        patched = getattr(getattr(linecache, "getlines", None), "__module__", "linecache")
        if not pinned and patched == "linecache":
            if name.startswith("<") and name.endswith(">") and linecache is None:
                return None
            try:
                status = stat(name)
            except OSError as failure:
                pass_on_interruption(failure)
            else:
                version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
                if not S_ISREG(status.st_mode):
                    return None
                return self._known(name, version) or self._read(name, version, standard)
        lines = _ask_linecache(code, module_globals)
        if not lines:
            return None
        digest = hash(tuple(lines))
        return self._known(name, digest) or self._make(name, digest, lines, False, standard)

    def _known(self, name: str, version: object) -> Text | None:
        text = self._texts.get(name)
        return text if text is not None and text.version == version else None

    def _read(self, name: str, version: tuple[int, int, int, int], standard: bool) -> Text:
        size = version[1]
        data = _native.read_file(fsencode(name), min(size, self.most_bytes))
        cut = size > self.most_bytes
        if cut:
            data = data[: data.rfind(b"\n") + 1]
        return self._make(name, version, lines_of(decode(data)), cut, standard)

    def _make(
        self, name: str, version: object, lines: list[str], cut: bool, standard: bool
    ) -> Text:
        whole = "".join(lines)
        source, state = self.masked(lines, whole, PUBLIC if standard else PYTHON)
        return Text(version, source, _CUT if cut else state, whole, may_have_changed(name))

    def masked(self, lines: list[str], whole: str, kind: int) -> tuple[Source | None, int]:
        """These lines, which make up `whole`, as they may be sent, and their state."""
        if not self.sends:
            return NO_SOURCE
        if MAP_COMMENT in whole:
            lines = [without_inline_map(line) for line in lines]
        encoded, ends = [], [0]
        for line in lines:
            data = line.encode("utf-8", "surrogatepass")
            if ends[-1] + len(data) > self.most_bytes:
                break
            encoded.append(data)
            ends.append(ends[-1] + len(data))
        regular = all(data.find(b"\n") == len(data) - 1 >= 0 for data in encoded)
        source = _native.make_source(b"".join(encoded), [] if regular else ends[1:], kind)
        return source, _CUT if len(encoded) < len(lines) else _AS_LOADED


def lines_of(text: str) -> list[str]:
    """As the compiler counts them, each with a "\\n"."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return [f"{line}\n" for line in text.removesuffix("\n").split("\n")] if text else []


def _ask_linecache(code: CodeType, module_globals: dict[str, Any]) -> list[str]:
    """For all that is not a plain file. It leaves the cache as it would be without the agent."""
    import linecache

    name = code.co_filename
    was_cached = name in linecache.cache
    try:
        linecache.lazycache(name, module_globals)
        linecache.checkcache(name)
        lines = linecache.getlines(name)
        # Later releases of 3.13 keep what `-c` and the console ran by its code, not by its name.
        if not lines and name.startswith("<") and hasattr(linecache, "_getlines_from_code"):
            lines = linecache._getlines_from_code(code)
        return [line if isinstance(line, str) else "" for line in lines]
    finally:
        if not was_cached:
            linecache.cache.pop(name, None)


def decode(data: bytes) -> str:
    """By PEP 263: a byte-order mark, or a declaration on one of the first two lines, or UTF-8."""
    if data.startswith(b"\xef\xbb\xbf"):
        return data[3:].decode()
    for line in data.split(b"\n", 2)[:2]:
        line = line.lstrip(b" \t\f").rstrip(b"\r")
        if line and not line.startswith(b"#"):
            break
        for rest in line.replace(b"coding=", b"coding:").split(b"coding:")[1:]:
            rest = rest.lstrip(b" \t")
            declared = rest[: len(rest) - len(rest.lstrip(_NAME_BYTES))].decode()
            if declared:
                return data.decode(_codec(declared))
    return data.decode()


def _codec(declared: str) -> str:
    """Python takes an editor's suffix on the two common names, as in "utf-8-unix"."""
    name = declared.lower().replace("_", "-") + "-"
    if name.startswith("utf-8-"):
        return "utf-8"
    return "latin-1" if name.startswith(("latin-1-", "iso-8859-1-", "iso-latin-1-")) else declared


_NAME_BYTES = bytes(byte for byte in range(128) if chr(byte).isalnum() or chr(byte) in "-_.")
