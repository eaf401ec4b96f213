"""Says of a code object whether it is the application's, and finds its source."""

from __future__ import annotations

import os
import sys
from os import sep
from os.path import abspath

from treefall._sources import NO_SOURCE, Sources

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType

    from treefall._native import Source
    from treefall._settings import Settings

_MAIN = ("__main__", "__mp_main__")
# These run a job in a worker thread, and hand its exception to the task that waits for it.
_THREAD_STARTS = (("anyio._backends._asyncio", "run"), ("trio._threads", "worker_fn"))
_INSTALLED = (f"{sep}site-packages{sep}", f"{sep}dist-packages{sep}", f".egg{sep}")
_OWN_FOLDER = os.path.dirname(abspath(__file__)) + sep
_VERSION = "{}{}".format(*sys.version_info)
_STANDARD = (
    os.path.dirname(getattr(os, "__file__", None) or _OWN_FOLDER) + sep,
    os.path.join(sys.base_prefix, sys.platlibdir, f"python{_VERSION}.zip", ""),
    "<frozen ",
)


class Describer:
    """The extension module calls this once for each code object that it sees."""

    def __init__(self, settings: Settings) -> None:
        chosen: list[str] = settings["in_app"]
        self._packages = tuple(f"{name}." for name in chosen if sep not in name)
        # A bare name may be a folder too.
        folders = [name for name in chosen if sep in name or os.path.isdir(name)]
        self._folders = tuple(abspath(folder).rstrip(sep) + sep for folder in folders)
        self._sources = Sources(settings["max_source_bytes"]) if settings["source"] else None

    def describe(
        self, code: CodeType, module_globals: dict[str, object]
    ) -> tuple[bool, Source | None, int, bool]:
        """Whether it is the application's, its source, its SourceState, if it starts a thread."""
        module = dict.get(module_globals, "__name__")
        path = code.co_filename
        # What `dataclasses` and the like generate belongs to the module that it runs in.
        if path.startswith("<") and not path.startswith(_STANDARD):
            owner = dict.get(module_globals, "__file__")
            path = owner if type(owner) is str else path
        installed = any(part in path for part in _INSTALLED)
        standard = not installed and path.startswith(_STANDARD)
        if path.startswith(_OWN_FOLDER):
            in_app = False
        elif standard or installed:
            name = module if type(module) is str else ""
            in_app = (
                path.startswith(self._folders)
                or (name not in _MAIN and f"{name}.".startswith(self._packages))
                or (installed and (name in _MAIN or name.partition(".")[0] == _main_package()))
            )
        else:
            in_app = True
        found = self._sources.find(code, module_globals, standard) if self._sources else NO_SOURCE
        return in_app, *found, type(module) is str and (module, code.co_name) in _THREAD_STARTS

    def forget(self) -> None:
        if self._sources:
            self._sources.forget()


def _main_package() -> str | None:
    """The package that `python -m` is running."""
    package = getattr(sys.modules.get("__main__"), "__package__", None)
    return package.partition(".")[0] if type(package) is str and package else None
