"""Runs clang-tidy on each compilation unit that has changed since it last passed.

    tidy.py BUILD FILE...

It checks the units that contain any FILE. Most units are whole folders (cmake/sources.cmake).
A pass is remembered by the content of all that the unit includes, its compiler command, and
clang-tidy's version and settings. BUILD must be built, since Ninja knows the includes.
"""

from __future__ import annotations

import functools
import hashlib
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CONFIG = ROOT / ".clang-tidy"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "treefall-tidy")


@functools.cache
def digest(path: Path) -> bytes:
    """A unit names its sources by their whole paths, which differ between checkouts."""
    return hashlib.sha256(path.read_bytes().replace(bytes(ROOT), b"")).digest()


def includes(build: Path) -> dict[Path, list[Path]]:
    """For each unit, itself and every file that it includes."""
    listing = subprocess.check_output(["ninja", "-C", build, "-t", "deps"], text=True)
    found = {}
    for entry in listing.strip().split("\n\n"):
        paths = [Path(os.path.normpath(build / line.strip())) for line in entry.splitlines()[1:]]
        if paths:
            found[paths[0]] = paths
    return found


def unused_using_declarations(source: Path) -> list[str]:
    """clang-tidy looks for these only in a unit's main file, which here is a list of includes."""
    text = source.read_text()
    names = re.findall(r"^ *using [\w:]*::(\w+);", text, re.MULTILINE)
    return [name for name in names if len(re.findall(rf"\b{name}\b", text)) == 1]


def main() -> int:
    build = Path(sys.argv[1]).resolve()
    database = json.loads((build / "compile_commands.json").read_text())
    commands = {Path(entry["file"]): entry["command"] for entry in database}
    included = includes(build)
    tool = subprocess.check_output(["clang-tidy", "--version"]) + digest(CONFIG)
    CACHE.mkdir(parents=True, exist_ok=True)

    sources = {ROOT / name for name in sys.argv[2:] if name.endswith(".cc")}
    units = [unit for unit in commands if not sources.isdisjoint(included[unit])]
    unbuilt = sources.difference(*(included[unit] for unit in units))
    faults = [f"{source}: no CMake target builds this file" for source in unbuilt]
    for source in sources:
        faults += (f"{source}: unused `using` of {n}" for n in unused_using_declarations(source))
    for fault in sorted(faults):
        print(fault)

    def passes(unit: Path) -> bool:
        key = hashlib.sha256(tool + commands[unit].replace(str(ROOT), "").encode())
        for path in included[unit]:
            key.update(digest(path))
        stamp = CACHE / key.hexdigest()
        if not stamp.exists():
            command = ["clang-tidy", f"-p={build}", f"--config-file={CONFIG}", "--quiet", str(unit)]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode != 0:
                print(done.stdout or done.stderr, flush=True)
                return False
            stamp.touch()
        return True

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = list(pool.map(passes, units))
    print(f"{results.count(True)} of {len(results)} units are clean")
    return 0 if all(results) and not faults else 1


if __name__ == "__main__":
    sys.exit(main())
