from collections.abc import Callable
from types import FrameType, TracebackType
from typing import Any, NewType

Source = NewType("Source", object)
StoredBreadcrumb = tuple[int, str, str, int, dict[str, str]]
# The fields of treefall.v1.Ancestor but for `map_path`, and those of treefall.v1.Instruction.
Ancestor = tuple[str, Source | None, Source | None, int]
Instruction = tuple[int, str, int, tuple[str, ...], int, int | None]
# Whether a code object is the application's, its source, its SourceState, whether it starts a
# thread, whether its columns are to be left out, its lineage and its instructions.
Description = tuple[
    bool, Source | None, int, bool, bool, tuple[Ancestor, ...], tuple[Instruction, ...]
]

def configure(settings: dict[str, object], /) -> None:
    """Start the agent, or change its settings. native/settings.cc has the keys."""

def capture(
    error: object,
    traceback: TracebackType | None,
    message: object,
    enclosing: list[BaseException] | None,
    mechanism: str,
    level: int,
    tags: object,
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
    """Whether it is a Ctrl-C or came from a signal's handler, and so must reach the program."""

def note_leaving(error: object, scope: object, crossing: int, name: object, /) -> None:
    """Remember the scope that it leaves and, unless `crossing` is 0, the task or thread."""

def scope_of(error: object, /) -> Any:
    """The first scope that it left."""

def serial_of(error: BaseException, /) -> int | None:
    """A number that no other exception has had."""

def flush(timeout: float, /) -> bool: ...
def flush_at_exit() -> None:
    """Wait briefly for delivery, unless the daemon is known to be down."""

def begin_exit() -> None:
    """Say that the calling thread is about to end the interpreter."""

def location_of(path: str, module_file: str = "", /) -> int:
    """Return the file's PythonLocation, which common/in_app/in_app.h defines."""

def is_in_app(
    path: str, module: str, module_file: str, main_package: str, script_package: str, /
) -> bool:
    """Apply the rule of common/in_app/in_app.h. `configure` supplies the other facts."""

def make_source(text: bytes, line_ends: list[int], kind: int, /) -> Source:
    """Mask a text as its `kind`, a Source::Kind of agent/core/code.h, requires."""

def share_secrets(sources: list[Source | None], /) -> None:
    """Mask in each of these what is masked in any."""

def reconsider(filename: str, /) -> None:
    """Have all generated code described again, and the code of files with this base name."""

def configure_trail(length: int, own_folder: str, relays: frozenset[str], /) -> None:
    """Start every thread's trail afresh. native/trail.h explains the arguments."""

def monitoring_callbacks(disable: object, /) -> tuple[object, object, object]:
    """For the events LINE, JUMP and RAISE. `disable` is `sys.monitoring.DISABLE`."""

def trace_this_thread() -> object:
    """Set the trail's trace function unless there is one. Returns it as `sys.gettrace` would."""

def note_gap() -> None:
    """Say that the calling thread has run lines that the trail did not see."""

def trace_other_threads() -> None:
    """Set it on every thread that has none, if the calling thread has it."""

def read_file(path: bytes, most: int, /) -> bytes:
    """Read the start of a file, also when the program has no descriptor left."""

def text_of(value: object, /) -> str:
    """Like `str`, but without running any of the program's code."""

def variables(frame: FrameType, /) -> dict[str, object]:
    """A copy of `frame.f_locals` that leaves nothing on the frame."""

def warn(message: str, /) -> None: ...
def observed(
    function: object,
    before: Callable[..., object] | None,
    after: Callable[..., object] | None,
    method_type: type,
    /,
) -> Callable[..., object]:
    """`function` with no frame added, and with observers whose errors are dropped.

    `before` gets the call's arguments, and `after` its result and then those.
    """

def watch(
    get_function: Callable[[], Callable[[], object]],
    on_error: Callable[[BaseException, TracebackType | None], None],
    /,
) -> Callable[[], object]:
    """A callable that runs `get_function()()` and tells of its error, adding no frame to it."""

def cover_threads() -> None:
    """Give a signal stack to each thread that a loaded library starts, and renew the handler."""

def heartbeat() -> None:
    """The first one in each process starts its watcher, if `hang_after` asks for one."""

def set_process_tags(tags: dict[str, str]) -> None:
    """Those for reports that are made from outside."""
