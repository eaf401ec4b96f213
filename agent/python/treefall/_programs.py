"""The commands of a wheel. Each becomes the program of its name, which lies in this folder."""

from __future__ import annotations

import os
import signal
import sys


def _become(name: str) -> None:
    # Python ignores these, and a program would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execv(os.path.join(os.path.dirname(os.path.abspath(__file__)), name), [name, *sys.argv[1:]])


def cli() -> None:
    _become("treefall")


def daemon() -> None:
    _become("treefalld")
