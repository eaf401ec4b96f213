"""What the integrations of job queues share: a job's scope, and the failures that end a worker."""

from __future__ import annotations

import signal

from treefall import _agent, _native
from treefall._blocks import Block
from treefall.integrations.logging import record_filters

# The signals that the agent's handler reports.
_CRASH_SIGNALS = frozenset(
    (signal.SIGILL, signal.SIGTRAP, signal.SIGABRT, signal.SIGBUS, signal.SIGFPE, signal.SIGSEGV)
)


class JobFailed(Exception):
    """Stands for a failure that the queue has no exception for."""


class WorkerLost(JobFailed):
    """The process that ran the job ended without a result."""


def open_job(
    name: object, job_id: object, queue: object, attempt: int | None, *, inline: bool = False
) -> Block:
    """Open a job's scope. An `inline` job runs inside its caller, and starts with its tags."""
    facts = {"id": job_id, "queue": queue, "attempt": attempt}
    context = {key: _native.text_of(value) for key, value in facts.items() if value is not None}
    block = Block({"task": _native.text_of(name)}, fresh=not inline)
    block.scope.contexts = block.scope.contexts | {"task": context}
    block.__enter__()
    return block


def expect_lost_workers(*_: object, **__: object) -> None:
    """Call this in a pool's main process, before it can lose a worker."""
    _native.expect_lost_workers()


def claim_lost_worker(block: Block, pid: int | None) -> None:
    """Make the job's report the only one of its worker's death, and give it the worker's pid."""
    if pid:
        _native.claim_lost_worker(pid)
        context = (block.scope.contexts["task"] or {}) | {"pid": str(pid)}
        block.scope.contexts = block.scope.contexts | {"task": context}


def report_by_task(error: BaseException, mechanism: str, name: object) -> None:
    """Report a failure that no statement is at fault for. Each task gets an issue of its own."""
    if not _native.was_reported(error):
        fingerprint = [type(error).__name__, _native.text_of(name)]
        _agent.report(error, mechanism, "error", fingerprint=fingerprint)


def has_crash_report(signal_number: int) -> bool:
    """Whether a worker that this signal ended has made a report of its own."""
    return signal_number in _CRASH_SIGNALS and bool(_agent.settings["signals"])


def hide_records(logger: str, *starts: str) -> None:
    """Make no report of a library's own records about a failed attempt.

    Call this after the hooks are installed. If they cannot be, the records are still reported.
    """
    record_filters.append(
        lambda record: (
            type(record.msg) is str
            and record.msg.startswith(starts)
            and f"{record.name}.".startswith(f"{logger}.")
        )
    )
