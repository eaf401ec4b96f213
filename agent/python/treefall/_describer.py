"""What the extension module asks of each code object that it sees."""

from __future__ import annotations

from treefall._owners import Application, is_standard
from treefall._sources import NO_SOURCE, Sources

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType

    from treefall._native import Source
    from treefall._settings import Settings

# These run a job in a worker thread, and hand its exception to the task that waits for it. The
# count of arguments tells AnyIO's `WorkerThread.run` from the `run` that starts its loop.
_THREAD_STARTS = (("anyio._backends._asyncio", "run", 1), ("trio._threads", "worker_fn", 0))


class Describer:
    def __init__(self, settings: Settings) -> None:
        self._application = Application(settings["in_app"])
        self._sources = Sources(settings["max_source_bytes"]) if settings["source"] else None

    def describe(
        self, code: CodeType, module_globals: dict[str, object]
    ) -> tuple[bool, Source | None, int, bool]:
        """Whether it is the application's, its source, its SourceState, if it starts a thread."""
        name = dict.get(module_globals, "__name__")
        module = name if type(name) is str else ""
        path = code.co_filename
        # What `dataclasses` and the like generate belongs to the module that it runs in.
        if path.startswith("<") and not is_standard(path):
            owner = dict.get(module_globals, "__file__")
            path = owner if type(owner) is str else path
        sources = self._sources
        found = sources.find(code, module_globals, is_standard(path)) if sources else NO_SOURCE
        in_app = self._application.owns(path, module)
        return in_app, *found, (module, code.co_name, code.co_argcount) in _THREAD_STARTS

    def forget(self) -> None:
        if self._sources:
            self._sources.forget()
