"""Sees that each thread can run the handler of fatal signals, even with its stack used up."""

from __future__ import annotations

import sys

from treefall import _native
from treefall._imports import observe, when_imported

_installed = False


def install() -> None:
    global _installed
    _native.cover_threads()
    if not _installed:
        _installed = True
        # A library that is loaded later may start threads of its own.
        loader = sys.modules["_frozen_importlib_external"].ExtensionFileLoader
        observe(loader, "create_module", after=_cover)
        when_imported("ctypes", lambda ctypes: observe(ctypes.CDLL, "__init__", after=_cover))
        # That puts back the handlers from before its own, which may be from before ours.
        when_imported("faulthandler", lambda module: observe(module, "disable", after=_cover))


def _cover(*_: object, **__: object) -> None:
    _native.cover_threads()
