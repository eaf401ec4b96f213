"""Reports what only a Celery worker's main process sees: a hard time limit or a lost process."""

from __future__ import annotations

import re
import sys
from _contextvars import ContextVar
from weakref import WeakSet

from treefall._agent import report_uncaught
from treefall._imports import observe, surround, when_imported
from treefall._jobs import claim_lost_worker, expect_lost_workers, has_crash_report, hide_records
from treefall.integrations.celery import is_failure, open_task

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from treefall._imports import End

# The request whose end is being handled, and the error that ended it, if that is known.
_ending: ContextVar[tuple[Any, Any]] = ContextVar("treefall_celery", default=(None, None))
# Celery announces a time limit twice, with different exceptions.
_reported: WeakSet[object] = WeakSet()


def install(module: Any) -> None:
    surround(module.Request, "on_failure", _begin_failure)
    surround(module.Request, "on_timeout", lambda request, *_, **__: _begin(request, None))
    observe(module.Request, "reject", _on_reject)
    module.signals.task_failure.connect(_on_task_failure, weak=False)
    hide_records("celery.worker.request", "Task handler raised error", "Hard time limit")
    hide_records("multiprocessing", "Process %r pid:%r exited with")
    when_imported(
        "billiard.pool", lambda pool: observe(pool.Worker, "__init__", expect_lost_workers)
    )


def _begin_failure(request: Any, exc_info: Any, *_: object, **__: object) -> End:
    error = exc_info.exception
    is_wrapped = isinstance(error, sys.modules["billiard.einfo"].ExceptionWithTraceback)
    return _begin(request, error.exc if is_wrapped else error)


def _begin(request: Any, error: object) -> End:
    token = _ending.set((request, error))
    return lambda _result, _error: _ending.reset(token)


def _on_task_failure(exception: BaseException, **_: object) -> None:
    request, _error = _ending.get()
    if request is not None:
        _report(request, exception)


def _on_reject(request: Any, requeue: bool = False) -> None:
    # Celery sends no signal for a message that it puts back. Unlike a retry, that has no limit, so
    # a task that always kills its process would never be reported.
    ending, error = _ending.get()
    if requeue and ending is request and error is not None:
        _report(request, error)


def _report(request: Any, error: BaseException) -> None:
    if request in _reported or not is_failure(request.task, error):
        return
    _reported.add(request)
    errors = sys.modules["billiard.exceptions"]
    if isinstance(error, errors.WorkerLostError):
        killed = re.search(r"signal (\d+)", str(error))
        if killed and has_crash_report(int(killed[1])):
            return
    block = open_task(request.task, request._context)
    try:
        if isinstance(error, (errors.WorkerLostError, errors.TimeLimitExceeded)):
            claim_lost_worker(block, request.worker_pid)
        report_uncaught(error, "celery")
    finally:
        block.close()
