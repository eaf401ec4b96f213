"""Starts the agent for `treefall run`, which puts this folder first on PYTHONPATH.

Any Python that the program starts reads this file, so it keeps to syntax that Python 2 takes.
"""

import os
import sys


def _start():
    # type: () -> None
    package = os.path.dirname(_HERE)
    # Only the agent is imported from there: it may be a site-packages of another environment.
    sys.path.insert(0, os.path.dirname(package))
    try:
        import treefall
    finally:
        del sys.path[0]
    treefall.init()


def _run_the_hidden_one():
    # type: () -> None
    this = sys.modules.pop(__name__)
    try:
        __import__(__name__)
    except ImportError as error:
        if getattr(error, "name", __name__) != __name__:
            raise
    finally:
        sys.modules.setdefault(__name__, this)  # The import that is under way looks for it.


_HERE = os.path.dirname(os.path.abspath(__file__))
sys.path[:] = [entry for entry in sys.path if os.path.abspath(entry) != _HERE]
try:
    _run_the_hidden_one()
finally:
    if sys.version_info >= (3, 9) and sys.implementation.name == "cpython":  # noqa: UP036
        _start()
