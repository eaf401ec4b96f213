"""Puts the whole agent in a PyInstaller bundle, with a list of the application's own modules."""

from __future__ import annotations

import sys
import sysconfig
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).absolute().parent.parent

# The agent imports many of its modules late, and its integrations by name.
hiddenimports = [
    ".".join(("treefall", *file.relative_to(_PACKAGE).with_suffix("").parts))
    for pattern in ("*.py", "integrations/*.py")
    for file in _PACKAGE.glob(pattern)
    if file.stem != "__init__"
]
binaries = [(str(file), "treefall") for file in _PACKAGE.glob("treefall-*")]
# The agent knows its own frames by their folder, which code in the bundle's archive does not have.
module_collection_mode = "py"


def hook(api: Any) -> None:
    names = {Path(script).stem for script in api.analysis.inputs}
    for module in api.module_graph.iter_graph():
        if _is_application(Path(module.filename or "")):
            names.add(module.identifier.partition(".")[0])
    # The `in_app` rule reads this file: see common/in_app/in_app.cc.
    listing = Path(sys.modules["PyInstaller.config"].CONF["workpath"], "treefall/application.txt")
    listing.parent.mkdir(exist_ok=True)
    listing.write_text("".join(f"{name}\n" for name in sorted(names) if name), encoding="utf-8")
    api.add_datas([(str(listing), "treefall")])


def _is_application(file: Path) -> bool:
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(file.parts)
    libraries = (Path(sysconfig.get_path("stdlib")), _PACKAGE)
    return file.is_absolute() and not is_installed and not any(map(file.is_relative_to, libraries))
