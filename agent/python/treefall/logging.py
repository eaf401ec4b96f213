"""A handler for programs that choose their loggers, after `init(logging=False)`."""

from __future__ import annotations

import logging

from treefall._frameworks import take_record

__all__ = ["Handler"]


class Handler(logging.Handler):
    """Makes each record a breadcrumb, and from `report_level` up reports a record's exception."""

    def __init__(self, level: int = logging.NOTSET, *, report_level: int = logging.ERROR) -> None:
        super().__init__(level)
        self.report_level = report_level

    def emit(self, record: logging.LogRecord) -> None:
        try:
            take_record(record, self.report_level)
        except Exception:
            self.handleError(record)
