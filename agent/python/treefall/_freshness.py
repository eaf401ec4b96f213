"""Decides whether a source file is still the one that was loaded.

The interpreter keeps no record of that, so the agent hashes each of the application's modules. Any
other file is trusted if it has not been touched since the process started. If it has been, it is
compiled again, and must produce exactly the code that is running.
"""

from __future__ import annotations

import sys
import time
from os import fsencode, getpid, lstat, stat, sysconf
from os.path import abspath, dirname, realpath
from stat import S_ISDIR, S_ISLNK

from treefall import _native
from treefall._imports import observe
from treefall._in_app import OTHER_LOCATION

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType
    from typing import Any

_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, in /proc/PID/stat's flags.
_FILE_NAME = "<treefall>"
_MAX_HASHED_BYTES = 1 << 20
_MAX_FILES_HASHED_AT_INIT = 200

# Maps each path to the hashes of the texts that were loaded from it.
_loaded: dict[str, set[int]] = {}
_watching = False


def reraise_if_interruption(failure: BaseException) -> None:
    """Call this in `except OSError`, which also catches a TimeoutError from a signal handler."""
    if _native.is_interruption(failure):
        raise failure


def _process_start() -> int:
    """Return when the interpreter started, in nanoseconds since the epoch. Forks are ignored."""
    try:
        pid, tick = getpid(), 10**9 // sysconf("SC_CLK_TCK")
        while True:
            fields = _native.read_file(b"/proc/%d/stat" % pid, 1024).rpartition(b")")[2].split()
            pid = int(fields[1])
            if not int(fields[6]) & _FORKED_WITHOUT_EXEC or pid <= 1:
                booted = time.time_ns() - time.clock_gettime_ns(time.CLOCK_BOOTTIME)
                # Use the end of that tick. No interpreter has loaded a program file so soon.
                return booted + (int(fields[19]) + 1) * tick
    except (OSError, ValueError, IndexError):
        return time.time_ns() - 10**9


_STARTED = _process_start()


def may_have_changed(name: str) -> bool:
    """Return whether the file, its archive or its path was touched after the process started."""
    if name.startswith("<") and name.endswith(">"):
        return False
    try:
        paths = [abspath(name)]
        if ".." in name:
            paths.append(realpath(name))
    except (OSError, ValueError) as failure:
        reraise_if_interruption(failure)
        return False
    for path in paths:
        while path != dirname(path):
            try:
                status = lstat(path)
            except OSError as failure:  # The path is inside an archive.
                reraise_if_interruption(failure)
            else:
                # Changing a folder's entries updates both its times; renaming it only its ctime.
                only_entries = S_ISDIR(status.st_mode) and status.st_ctime_ns == status.st_mtime_ns
                if status.st_ctime_ns >= _STARTED and not only_entries:
                    return True
                if S_ISLNK(status.st_mode) and len(paths) == 1:
                    paths.append(realpath(name))
            path = dirname(path)
    return False


def watch_loads() -> None:
    """Hash the application's modules that are already loaded, and each one loaded from now on."""
    global _watching
    if _watching:
        return
    _watching = True
    modules = [module for module in list(sys.modules.values()) if type(module) is type(sys)]
    # Under `treefall run`, the script is about to be loaded.
    paths = [abspath(script) for script in getattr(sys, "argv", [])[:1]]
    paths += [vars(module).get("__file__", "") for module in modules]
    app_files = [
        path
        for path in paths
        if type(path) is str
        and path.endswith(".py")
        and _native.location_of(path) == OTHER_LOCATION
    ]
    for path in app_files[:_MAX_FILES_HASHED_AT_INIT]:
        if not may_have_changed(path):
            _record_hash(path)
    loader = sys.modules["_frozen_importlib_external"].SourceFileLoader
    observe(loader, "get_code", _on_load)


def _on_load(loader: Any, *_: object) -> None:
    if _native.location_of(loader.path) == OTHER_LOCATION:
        _record_hash(loader.path)


def _hash(path: str) -> int | None:
    try:
        status = stat(path)
        size = min(status.st_size, _MAX_HASHED_BYTES)
        return hash((status.st_size, _native.read_file(fsencode(path), size))) if size else None
    except (OSError, ValueError) as failure:
        reraise_if_interruption(failure)
        return None


def _record_hash(path: str) -> None:
    if (digest := _hash(path)) is not None:
        _loaded.setdefault(path, set()).add(digest)


def is_as_loaded(path: str) -> bool | None:
    """Return None if the answer is unknown, or if several versions of the file were loaded."""
    if (digests := _loaded.get(path)) is None:
        return None
    return _hash(path) in digests and (True if len(digests) == 1 else None)


class Recompiled:
    """The code objects that a text compiles to. The text is compiled on first use."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._keys: set[int] | None = None

    def produces(self, code: CodeType) -> bool:
        if self._keys is None:
            self._keys = _keys_of(self._text, type(code))
            self._text = ""
        return _key(code) in self._keys


def _keys_of(text: str, code_type: type[CodeType]) -> set[int]:
    # The program has already seen this file's warnings. The filter matches no other file.
    warnings: Any = sys.modules.get("warnings") or sys.modules.get("_warnings")
    filters = getattr(warnings, "filters", [])
    silence = ("ignore", None, Warning, _FILE_NAME, 0)
    filters.insert(0, silence)
    try:
        pending = [compile(text, _FILE_NAME, "exec", dont_inherit=True)]
    except (SyntaxError, ValueError):
        return set()
    finally:
        if silence in filters:
            filters.remove(silence)
    keys = set()
    while pending:
        code = pending.pop()
        keys.add(_key(code))
        pending += [constant for constant in code.co_consts if type(constant) is code_type]
    return keys


def _key(code: Any) -> int:
    # The key omits the name and flags, which decorators replace. Constants are compared as text,
    # because a NaN hashes by its address.
    table = code.co_linetable if hasattr(code, "co_linetable") else code.co_lnotab
    constants = [
        sorted(map(ascii, constant)) if type(constant) is frozenset else _literal(constant)
        for constant in code.co_consts
        if type(constant) is not type(code)
    ]
    names = (code.co_names, code.co_varnames, code.co_freevars)
    return hash((code.co_firstlineno, code.co_code, table, names, str(constants)))


def _literal(constant: object) -> object:
    return hex(constant) if type(constant) is int else constant  # `str` refuses a huge int.
