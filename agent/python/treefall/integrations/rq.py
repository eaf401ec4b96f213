"""Gives each RQ job a scope, and reports the jobs that fail for the last time."""

from __future__ import annotations

import os
import sys

from treefall import _children, _in_app
from treefall._agent import report_uncaught
from treefall._imports import observe, surround
from treefall._jobs import (
    JobFailed,
    WorkerLost,
    claim_lost_worker,
    expect_lost_workers,
    has_crash_report,
    hide_records,
    open_job,
    report_by_task,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from treefall._blocks import Block
    from treefall._imports import End


def install(module: Any) -> None:
    def owner(method: str) -> object:
        # Methods have moved between `Worker` and its base class.
        return next(kind for kind in module.Worker.__mro__ if method in vars(kind))

    surround(owner("perform_job"), "perform_job", _begin_job)
    # A failure callback that raises replaces the job's exception before the worker handles it.
    surround(sys.modules["rq.job"].Job, "perform", lambda job: lambda _, e: _on_error(job, e))
    observe(
        owner("handle_exception"),
        "handle_exception",
        lambda _worker, job, _kind, error, _traceback: _on_error(job, error),
    )
    hide_records("rq.worker", "Worker %s: job %s: exception raised", "[Job %s]: exception raised")
    surround(sys.modules["rq.queue"].Queue, "run_job", _begin_inline_job)
    observe(owner("monitor_work_horse"), "monitor_work_horse", expect_lost_workers)
    observe(owner("handle_work_horse_killed"), "handle_work_horse_killed", _on_horse_killed)
    observe(owner("handle_job_retry"), "handle_job_retry", _on_retry_request)
    # A registry calls this for a job whose whole worker has gone.
    observe(sys.modules["rq.registry"], "execute_failure_callback", _on_abandoned)


def _name_of(job: Any) -> str:
    try:
        name, instance = job.func_name, job.instance
    except sys.modules["rq.exceptions"].DeserializationError:
        return "unknown"  # The job's description has its arguments.
    if instance is None:
        return str(name)
    kind = instance if isinstance(instance, type) else type(instance)
    return f"{kind.__module__}.{kind.__qualname__}.{name}"


def _open(job: Any, *, inline: bool = False) -> Block:
    # RQ counts the retries that a job asks for. Of the others, it knows only how many are left.
    retries = getattr(job, "number_of_retries", None) or 0
    attempt = retries + 1 if job.retries_left is None else None
    return open_job(_name_of(job), job.id, job.origin, attempt, inline=inline)


def _begin_job(worker: Any, job: Any, *_: object, **__: object) -> End:
    _in_app.add_job(_name_of(job))
    block = _open(job)

    def end(_result: object, error: BaseException | None) -> None:
        block.close(error, "rq")
        if worker.is_horse:
            _children.before_exit()

    return end


def _begin_inline_job(_queue: object, job: Any) -> End:
    block = _open(job, inline=True)
    return lambda _result, error: block.close(error, "rq")


def _on_error(job: Any, error: BaseException | None) -> None:
    if error is None or job.retries_left:
        return
    # `sys.exit` does not end an RQ worker. It fails the job.
    if isinstance(error, (sys.modules["rq.timeouts"].JobTimeoutException, SystemExit)):
        report_by_task(error, "rq", _name_of(job))
    else:
        report_uncaught(error, "rq")


def _on_retry_request(_worker: object, job: Any, queue: object, retry: Any, **_: object) -> None:
    if (job.number_of_retries or 0) >= retry.max:
        error = JobFailed(f"the job asked for more than {retry.max} retries")
        report_by_task(error, "rq", _name_of(job))


def _on_horse_killed(
    _worker: object, job: Any, pid: int | None, status: int | None, _: object
) -> None:
    if status is None:
        cause = "was killed for exceeding the job's time limit"
    elif not os.WIFSIGNALED(status):
        cause = f"exited with status {os.WEXITSTATUS(status)}"
    elif has_crash_report(os.WTERMSIG(status)):
        return
    else:
        cause = f"was killed by signal {os.WTERMSIG(status)}"
    _report_lost(job, WorkerLost(f"the work horse {cause}"), pid)


def _on_abandoned(job: Any, *_: object) -> None:
    _report_lost(job, WorkerLost("the worker stopped without finishing the job"))


def _report_lost(job: Any, error: WorkerLost, pid: int | None = None) -> None:
    if not job.retries_left:
        block = _open(job)
        try:
            claim_lost_worker(block, pid)
            report_by_task(error, "rq", _name_of(job))
        finally:
            block.close()
