"""Gathers the facts about this process that the `in_app` rule needs. common/in_app has the rule."""

from __future__ import annotations

import os
import sys
from os.path import abspath, basename, dirname, isdir, join

from treefall import _native

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# The first two values of PythonLocation in common/in_app/in_app.h.
OTHER_LOCATION, STANDARD_LIBRARY = range(2)

_AGENT_FOLDER = join(dirname(abspath(__file__)), "")
_STANDARD_FOLDERS = [
    dirname(getattr(os, "__file__", None) or _AGENT_FOLDER) + os.sep,
    join(sys.base_prefix, sys.platlibdir, "python{}{}.zip".format(*sys.version_info), ""),
]


def native_settings(in_app: list[str]) -> dict[str, object]:
    """Return the facts that `_native.configure` takes, given the `in_app` setting."""
    # A name without a slash may be both a package and a folder in the working directory.
    folders = [abspath(name) for name in in_app if os.sep not in name and isdir(name)]
    return {
        "in_app": in_app + folders,
        "standard_library": _STANDARD_FOLDERS,
        "agent_folder": _AGENT_FOLDER,
    }


def is_in_app(path: str, module: str, module_file: str = "") -> bool:
    # The main module is read each time, because `init` can run before that module has started.
    main_package = script_package = ""
    try:
        main = sys.modules.get("__main__")
        if type(package := getattr(main, "__package__", None)) is str:
            main_package = package.partition(".")[0]
        script_package = _script_package(getattr(main, "__dict__", {}))
    except (AttributeError, TypeError):
        pass  # The main module is not a console script, or the interpreter is shutting down.
    return _native.is_in_app(path, module, module_file, main_package, script_package)


def _script_package(main_globals: dict[str, Any]) -> str:
    """Return the package that the main module calls, if that module is a console script.

    An installer puts such a script in a `bin` folder, and it imports only the one thing it calls.
    """
    if basename(dirname(main_globals.get("__file__") or "")) != "bin":
        return ""
    imported = [
        value
        for name, value in list(main_globals.items())
        if name[:2] != "__" and type(value) is not type(sys)
    ]
    if len(imported) != 1:
        return ""
    # The entry point is a function, or an object such as a Click command that wraps a function.
    function = object.__getattribute__(imported[0], "__dict__").get("callback", imported[0])
    module = function.__module__ if type(function) is type(is_in_app) else None
    return module.partition(".")[0] if module and module not in ("__main__", "__mp_main__") else ""
