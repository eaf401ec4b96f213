"""Runs real translators from npm and PyPI, and reads Node.js's stack for a failure."""

import json
import re
import sys
from pathlib import Path

from harness import ROOT

NODE_MODULES = ROOT / "build/node/node_modules"
PYMINIFY = Path(sys.executable).with_name("pyminify")


def npx(host, tool, *arguments):
    return host.call(NODE_MODULES / ".bin" / tool, *arguments)


def node(host, script, *arguments, **options):
    """What a script prints, as JSON. It may require the packages of node_packages.txt."""
    env = {"NODE_PATH": str(NODE_MODULES)}
    return json.loads(host.call("node", "-e", script, *arguments, env=env, **options).stdout)


def node_stack(host, program, *flags):
    """The frames in the host's folder of a program that fails, outermost first, as
    (function, file, line, column from 0)."""
    printed = host.call("node", *flags, program, status=1).stderr
    found = re.findall(r"^    at (?:(.+) \()?(/[^()]+):(\d+):(\d+)\)?$", printed, re.MULTILINE)
    return [(name, file, int(line), int(column) - 1) for name, file, line, column in found][::-1]
