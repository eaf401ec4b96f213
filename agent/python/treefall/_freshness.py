"""Whether a source file is still the one that was loaded.

The interpreter keeps no record of that, so the agent notes a hash of each of the application's
modules. Any other file is taken as it is if it has not been touched since the process began. If it
has, it is compiled again, and must give the very code that is running.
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
_MOST_HASHED_BYTES = 1 << 20
_MOST_HASHED_AT_INIT = 200

# By path, the hash of each text that was loaded from there.
_loaded: dict[str, set[int]] = {}
_watching = False


def pass_on_interruption(failure: BaseException) -> None:
    """For `except OSError`, which also catches the TimeoutError of a signal's handler."""
    if _native.is_interruption(failure):
        raise failure


def _process_start() -> int:
    """When this interpreter began, in nanoseconds since the epoch. A fork is no beginning."""
    try:
        pid, tick = getpid(), 10**9 // sysconf("SC_CLK_TCK")
        while True:
            fields = _native.read_file(b"/proc/%d/stat" % pid, 1024).rpartition(b")")[2].split()
            pid = int(fields[1])
            if not int(fields[6]) & _FORKED_WITHOUT_EXEC or pid <= 1:
                booted = time.time_ns() - time.clock_gettime_ns(time.CLOCK_BOOTTIME)
                # The end of that tick: no interpreter has loaded a file of the program by then.
                return booted + (int(fields[19]) + 1) * tick
    except (OSError, ValueError, IndexError):
        return time.time_ns() - 10**9


_STARTED = _process_start()


def may_have_changed(name: str) -> bool:
    """Whether the file, its archive or the way to it was touched after the process began."""
    if name.startswith("<") and name.endswith(">"):
        return False
    try:
        paths = [abspath(name)]
        if ".." in name:
            paths.append(realpath(name))
    except (OSError, ValueError) as failure:
        pass_on_interruption(failure)
        return False
    for path in paths:
        while path != dirname(path):
            try:
                status = lstat(path)
            except OSError as failure:  # It is inside an archive.
                pass_on_interruption(failure)
            else:
                # A folder's times move together when its entries change, and apart when it does.
                only_entries = S_ISDIR(status.st_mode) and status.st_ctime_ns == status.st_mtime_ns
                if status.st_ctime_ns >= _STARTED and not only_entries:
                    return True
                if S_ISLNK(status.st_mode) and len(paths) == 1:
                    paths.append(realpath(name))
            path = dirname(path)
    return False


def watch_loads() -> None:
    """Note the application's modules that are loaded, and each that is loaded from now on."""
    global _watching
    if _watching:
        return
    _watching = True
    modules = [module for module in list(sys.modules.values()) if type(module) is type(sys)]
    # Under `treefall run`, the script is about to be loaded.
    paths = [abspath(script) for script in getattr(sys, "argv", [])[:1]]
    paths += [vars(module).get("__file__", "") for module in modules]
    own = [
        path
        for path in paths
        if type(path) is str
        and path.endswith(".py")
        and _native.location_of(path) == OTHER_LOCATION
    ]
    for path in own[:_MOST_HASHED_AT_INIT]:
        if not may_have_changed(path):
            _note(path)
    loader = sys.modules["_frozen_importlib_external"].SourceFileLoader
    observe(loader, "get_code", _on_load)


def _on_load(loader: Any, *_: object) -> None:
    if _native.location_of(loader.path) == OTHER_LOCATION:
        _note(loader.path)


def _hash(path: str) -> int | None:
    try:
        status = stat(path)
        size = min(status.st_size, _MOST_HASHED_BYTES)
        return hash((status.st_size, _native.read_file(fsencode(path), size))) if size else None
    except (OSError, ValueError) as failure:
        pass_on_interruption(failure)
        return None


def _note(path: str) -> None:
    if (digest := _hash(path)) is not None:
        _loaded.setdefault(path, set()).add(digest)


def is_as_loaded(path: str) -> bool | None:
    """None where that is not known, or depends on which of its loads the code is from."""
    if (digests := _loaded.get(path)) is None:
        return None
    return _hash(path) in digests and (True if len(digests) == 1 else None)


class Recompiled:
    """The code that a text gives, compiled when first asked for."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._keys: set[int] | None = None

    def gives(self, code: CodeType) -> bool:
        if self._keys is None:
            self._keys = _keys_of(self._text, type(code))
            self._text = ""
        return _key(code) in self._keys


def _keys_of(text: str, code_type: type[CodeType]) -> set[int]:
    # The program has heard this file's warnings already. The filter matches no other.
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
    # Without its name and flags, which decorators replace. A NaN hashes by its address.
    table = code.co_linetable if hasattr(code, "co_linetable") else code.co_lnotab
    constants = [
        sorted(map(ascii, constant)) if type(constant) is frozenset else _literal(constant)
        for constant in code.co_consts
        if type(constant) is not type(code)
    ]
    names = (code.co_names, code.co_varnames, code.co_freevars)
    return hash((code.co_firstlineno, code.co_code, table, names, str(constants)))


def _literal(constant: object) -> object:
    return hex(constant) if type(constant) is int else constant  # `str` refuses a huge one.
