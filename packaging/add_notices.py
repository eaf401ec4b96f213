"""Adds to a wheel the licences of the libraries that the programs load and the wheel bundles.

add_notices.py WHEEL PROGRAM...
"""

from __future__ import annotations

import re
import subprocess
import sys
import zipfile
from pathlib import Path

# These header-only libraries are compiled into the programs, so ldd does not list them.
HEADERS_ONLY = ["libboost1.74-dev", "libcli11-dev", "libprotozero-dev"]


def packages_of(programs: list[str]) -> set[str]:
    listing = subprocess.check_output(["ldd", *programs], text=True)
    patterns = {f"*/{name}" for name in re.findall(r"(\S+) => /", listing)}
    owners = subprocess.check_output(["dpkg-query", "--search", *patterns], text=True)
    return set(re.findall(r"^([a-z0-9.+-]+):\w+: ", owners, re.M))


def main(wheel: str, programs: list[str]) -> None:
    notices = []
    for package in sorted({*packages_of(programs), *HEADERS_ONLY}):
        query = [
            "dpkg-query",
            "--show",
            "--showformat=${source:Package} ${source:Version}",
            package,
        ]
        source = subprocess.check_output(query, text=True)
        notices.append(f"==== {package}, built from Debian's source package {source}\n")
        # Debian's slim images remove most of /usr/share/doc, but keep the copyright files.
        notices.append(Path("/usr/share/doc", package, "copyright").read_text(errors="replace"))
    for licence in sorted(Path("/usr/share/common-licenses").iterdir()):
        notices += [f"==== {licence}\n", licence.read_text()]
    # The wheel's RECORD needs no update here, because auditwheel rewrites it afterwards.
    with zipfile.ZipFile(wheel, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("treefall/NOTICES.txt", "\n".join(notices))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
