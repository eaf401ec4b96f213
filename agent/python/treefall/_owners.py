"""Whose code a file is: the application's, an installed package's, or the standard library's."""

from __future__ import annotations

import os
import sys
from os import sep
from os.path import abspath, basename, dirname

_MAIN = ("__main__", "__mp_main__")
_INSTALLED = (f"{sep}site-packages{sep}", f"{sep}dist-packages{sep}", f".egg{sep}")
_OWN_FOLDER = dirname(abspath(__file__)) + sep
_VERSION = "{}{}".format(*sys.version_info)
_STANDARD = (
    dirname(getattr(os, "__file__", None) or _OWN_FOLDER) + sep,
    os.path.join(sys.base_prefix, sys.platlibdir, f"python{_VERSION}.zip", ""),
    "<frozen ",
)
# Their console scripts run an application, and are none.
_RUNNERS = """_pytest celery daphne django dramatiq fastapi flask granian gunicorn hypercorn pytest
rq streamlit uvicorn waitress""".split()  # noqa: SIM905


def _is_installed(path: str) -> bool:
    return any(part in path for part in _INSTALLED)


def is_standard(path: str) -> bool:
    return path.startswith(_STANDARD) and not _is_installed(path)


def is_library(path: str) -> bool:
    """By its place alone."""
    return path.startswith((*_STANDARD, _OWN_FOLDER)) or _is_installed(path)


class Application:
    """The default, with the packages and folders that the user has `chosen`."""

    def __init__(self, chosen: list[str]) -> None:
        self._packages = tuple(f"{name}." for name in chosen if sep not in name)
        # A bare name may be a folder too.
        folders = [name for name in chosen if sep in name or os.path.isdir(name)]
        self._folders = tuple(abspath(folder).rstrip(sep) + sep for folder in folders)

    def owns(self, path: str, module: str) -> bool:
        if not is_library(path):
            return module not in _MAIN or _script_package() not in _RUNNERS
        if path.startswith(_OWN_FOLDER):
            return False
        if path.startswith(self._folders):
            return True
        if module in _MAIN:
            return _is_installed(path)
        is_main = _is_installed(path) and module.partition(".")[0] == _main_package()
        return is_main or f"{module}.".startswith(self._packages)


def _main_package() -> str | None:
    """The package that `python -m`, or a console script, is running."""
    package = getattr(sys.modules.get("__main__"), "__package__", None)
    if type(package) is str and package:
        return package.partition(".")[0]
    return None if (package := _script_package()) in _RUNNERS else package


def _script_package() -> str | None:
    """An installer's script is in a `bin` folder, and imports only the one thing that it calls."""
    names = getattr(sys.modules.get("__main__"), "__dict__", {})
    if basename(dirname(names.get("__file__") or "")) != "bin":
        return None
    own = [
        value
        for name, value in list(names.items())
        if name[:2] != "__" and type(value) is not type(sys)
    ]
    if len(own) != 1:
        return None
    try:
        # A function, or an object such as a Click command, whose own class says nothing.
        function = object.__getattribute__(own[0], "__dict__").get("callback", own[0])
        module = function.__module__ if type(function) is type(_script_package) else None
    except AttributeError:
        return None
    return module.partition(".")[0] if module and module not in _MAIN else None
