"""The wheel's console scripts. Each execs the program of the same name in this folder."""

from __future__ import annotations

import os
import signal
import sys


def _exec_program(name: str) -> None:
    # Python ignores these signals, and the new program would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execv(os.path.join(os.path.dirname(os.path.abspath(__file__)), name), [name, *sys.argv[1:]])


def cli() -> None:
    _exec_program("treefall")


def daemon() -> None:
    _exec_program("treefalld")
