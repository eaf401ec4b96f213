from collections.abc import Callable
from types import FrameType, TracebackType
from typing import Any, NewType

Source = NewType("Source", object)
StoredBreadcrumb = tuple[int, str, str, int, dict[str, str]]
# These have the fields of treefall.v1.Ancestor, except `map_path`, and of treefall.v1.Instruction.
Ancestor = tuple[str, Source | None, Source | None, int]
Instruction = tuple[int, str, int, tuple[str, ...], int, int | None]
# The items are: whether the code is in-app, whether it was in version 1 of the keys, its source,
# its SourceState, whether it starts a thread, whether treefall._synthetic reads its frames, whether
# to omit its columns, its lineage and its instructions.
Description = tuple[
    bool, bool, Source | None, int, bool, bool, bool, tuple[Ancestor, ...], tuple[Instruction, ...]
]
# The items are: how many real frames come before it, whether a worker process starts there, how
# often it repeats, its description, file, function, module, line, column and end column.
SyntheticFrame = tuple[int, bool, int, Description, str, str, str, int, int | None, int | None]
# An exception, the frames to add to its stack, and the cause to report in place of its own.
SyntheticPart = tuple[BaseException, list[SyntheticFrame], BaseException | None]

def configure(settings: dict[str, object], /) -> None:
    """Start the agent, or change its settings. native/module.cc lists the keys."""

def capture(
    error: object,
    traceback: TracebackType | None,
    message: object,
    enclosing: list[BaseException] | None,
    mechanism: str,
    level: int,
    tags: object,
    details: dict[str, object],
    fingerprint: list[object] | None,
    breadcrumbs: list[StoredBreadcrumb],
    locals: bool,
    trail_off: str | None,
    /,
) -> str | None:
    """Spool a report. A traceback or a message that is not None replaces the error's own."""

def was_reported(error: BaseException, /) -> bool: ...
def mark_reported(error: object, /) -> None: ...
def is_interruption(error: BaseException, /) -> bool:
    """Return whether the error is a Ctrl-C or came from a signal handler, and so must propagate."""

def note_leaving(error: object, scope: object, crossing: int, name: object, /) -> None:
    """Record the scope that the error leaves and, unless `crossing` is 0, the task or thread."""

def scope_of(error: object, /) -> Any:
    """Return the first scope that the error left, or None."""

def serial_of(error: BaseException, /) -> int | None:
    """Return a number that is unique to this exception."""

def flush(timeout: float, /) -> bool: ...
def flush_at_exit() -> None:
    """Wait briefly for delivery, unless the daemon is known to be down."""

def begin_exit() -> None:
    """Announce that the calling thread is about to shut the interpreter down."""

def is_main_interpreter() -> bool: ...
def keep_memory_reserve() -> None:
    """Set aside memory for reporting a MemoryError. Call it again when a memory limit changes."""

def location_of(path: str, module_file: str = "", /) -> int:
    """Return the file's PythonLocation, which common/in_app/in_app.h defines."""

def set_process(facts: dict[str, object], /) -> None:
    """Find the application, given the facts of common/in_app/python_process.h that can change."""

def is_in_app(
    path: str,
    module: str,
    module_file: str,
    function: str,
    qualified_name: str,
    is_nested: bool,
    caller_in_app: bool | None,
    /,
) -> bool:
    """Apply the rule of common/in_app/in_app.h. Call `configure` and `set_process` first."""

def is_in_app_v1(
    path: str, module: str, module_file: str, main_package: str, script_package: str, /
) -> bool:
    """Apply the rule of common/in_app/in_app_v1.h. `configure` supplies the other facts."""

def make_source(text: bytes, line_ends: list[int], kind: int, /) -> Source:
    """Mask a text as its `kind`, a Source::Kind of agent/core/code.h, requires."""

def share_secrets(sources: list[Source | None], /) -> None:
    """Mask in all of these sources whatever is masked in any of them."""

def invalidate(filename: str, /) -> None:
    """Evict all generated code from the code cache, and the code of files with this base name."""

def configure_trail(length: int, agent_folder: str, passthrough_files: frozenset[str], /) -> None:
    """Reset every thread's trail. native/trail.h explains the arguments."""

def monitoring_callbacks(disable: object, /) -> tuple[object, object, object]:
    """Return the callbacks for LINE, JUMP and RAISE. `disable` is `sys.monitoring.DISABLE`."""

def trace_this_thread() -> object:
    """Install the trail's trace function unless the thread has one. Return the trail's function."""

def note_gap() -> None:
    """Record that the calling thread has run lines that the trail did not see."""

def trace_other_threads() -> None:
    """If this thread has the trail's trace function, install it on every untraced thread."""

def read_file(path: bytes, max_bytes: int, /) -> bytes:
    """Read the start of a file, even if the program has run out of descriptors."""

def text_of(value: object, /) -> str:
    """Like `str`, but without running any of the program's code."""

def variables(frame: FrameType, /) -> dict[str, object]:
    """Return a copy of `frame.f_locals` without leaving a dict on the frame."""

def warn(message: str, /) -> None: ...
def observed(
    function: object,
    before: Callable[..., object] | None,
    after: Callable[..., object] | None,
    surrounds: bool,
    method_type: type,
    /,
) -> Callable[..., object]:
    """Wrap `function` for `observe` or `surround` of _imports.py. Observers' errors are dropped."""

def set_failure_handler(handler: Callable[[object, BaseException], None] | None, /) -> None:
    """Pass `handler` each function of the package that this module calls in vain, and its error."""

def watch(
    get_function: Callable[[], Callable[[], object]],
    on_error: Callable[[BaseException, TracebackType | None], None],
    /,
) -> Callable[[], object]:
    """Return a callable that runs `get_function()()` and passes any error to `on_error`.

    The callable adds no frame to the traceback, and the error still propagates.
    """

def install_signal_stacks() -> None:
    """Give a signal stack to each thread that a library starts, and reinstall the handler."""

def heartbeat() -> None:
    """Send a heartbeat. With `hang_after`, the first one in each process starts its watcher."""

def expect_lost_workers() -> None:
    """Make `treefall run` wait some seconds before it reports the death of a child process."""

def claim_lost_worker(pid: int) -> None:
    """Tell `treefall run` that this process reports the death of its child."""

def set_process_tags(tags: dict[str, str | None]) -> None:
    """Set the tags for the reports that the inspector makes of this process."""
