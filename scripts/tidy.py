"""Runs clang-tidy on each source that has changed since it last passed.

    tidy.py BUILD FILE...

A pass is remembered by the content of the source and of all that it includes, its compiler command,
and clang-tidy's version and settings. BUILD must be built, since Ninja knows the includes.
"""

from __future__ import annotations

import functools
import hashlib
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "treefall-tidy")


@functools.cache
def digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


def includes(build: Path) -> dict[Path, list[Path]]:
    """For each source, itself and every file that it includes."""
    listing = subprocess.check_output(["ninja", "-C", build, "-t", "deps"], text=True)
    found = {}
    for entry in listing.strip().split("\n\n"):
        paths = [Path(os.path.normpath(build / line.strip())) for line in entry.splitlines()[1:]]
        if paths:
            found[paths[0]] = paths
    return found


def main() -> int:
    build = Path(sys.argv[1]).resolve()
    database = json.loads((build / "compile_commands.json").read_text())
    commands = {Path(entry["file"]): entry["command"] for entry in database}
    included = includes(build)
    tool = subprocess.check_output(["clang-tidy", "--version"]) + digest(ROOT / ".clang-tidy")
    CACHE.mkdir(parents=True, exist_ok=True)

    def passes(source: Path) -> bool:
        if source not in commands:
            print(f"{source}: no CMake target builds this file")
            return False
        key = hashlib.sha256(tool + commands[source].replace(str(ROOT), "").encode())
        for path in included[source]:
            key.update(digest(path))
        stamp = CACHE / key.hexdigest()
        if not stamp.exists():
            command: list[str | Path] = ["clang-tidy", "-p", build, "--quiet", source]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode != 0:
                print(done.stdout or done.stderr, flush=True)
                return False
            stamp.touch()
        return True

    sources = [ROOT / name for name in sys.argv[2:] if name.endswith(".cc")]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = list(pool.map(passes, sources))
    print(f"{results.count(True)} of {len(results)} sources are clean")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
