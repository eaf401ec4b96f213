"""Patches a module once the program imports it, so that the agent need not import it."""

from __future__ import annotations

import sys

from treefall import _native

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any

    Action = Callable[[Any], None]

_waiting: dict[str, Action] = {}


def when_imported(name: str, action: Action) -> None:
    """Call `action(module)` now if the module is imported, and after each later import of it."""
    if name in _waiting:
        return
    _waiting[name] = action
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
    if sys.modules.get(name) is not None:
        _run_action(action, sys.modules[name])


def _run_action(action: Action, module: ModuleType) -> None:
    try:
        action(module)
    except Exception:
        pass  # This is another module of that name, or an unsupported version.


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _waiting:
            return None
        # Ask only the later finders. An earlier one that also delegates would call this one again.
        finders = list(sys.meta_path)
        for finder in finders[finders.index(_Finder) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                if hasattr(spec.loader, "exec_module"):
                    spec.loader = _Loader(spec.loader, _waiting[name])  # type: ignore[assignment]
                return spec
        return None


class _Loader:
    """Wraps a module's loader until the module is executed."""

    def __init__(self, loader: Any, action: Action) -> None:
        self._loader = loader
        self._action = action

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self._loader
        if module.__spec__ is not None:
            module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _run_action(self._action, module)


_MethodType = type(_Loader(None, print).exec_module)


def observe(
    owner: object,
    name: str,
    before: Callable[..., object] | None = None,
    *,
    after: Callable[..., object] | None = None,
) -> None:
    """Watch the calls of a function or a method, as `_native.observed` describes."""
    setattr(owner, name, _native.observed(getattr(owner, name), before, after, _MethodType))
