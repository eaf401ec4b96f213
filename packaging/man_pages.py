"""Generates a man page from each command's `--help`, so that the two cannot differ.

man_pages.py PROGRAMS FOLDER
"""

from __future__ import annotations

import gzip
import re
import subprocess
import sys
from pathlib import Path


def escaped(text: str) -> str:
    return "\\&" + text.replace("\\", "\\e").replace("-", "\\-").replace("`", "")


def entries(body: str) -> list[str]:
    """Converts a help section to roff. Each term has its description beside it or under it."""
    lines = []
    for entry in re.split(r"\n(?=  \S)", body):
        term, *words = re.split(
            r"\s{2,}|(?<=[A-Z.*]) (?=[A-Z][a-z]| ?A )", entry.strip(), maxsplit=1
        )
        lines += [".TP", f"\\fB{escaped(term)}\\fR", escaped(" ".join("".join(words).split()))]
    return lines


def roff(name: str, section: int, version: str, text: str, see_also: list[str]) -> str:
    summary, rest = text.strip().split("\n", 1)
    lines = [f'.TH {name.upper()} {section} "" "Treefall {version}"', ".ad l", ".nh"]
    lines += [".SH NAME", f"{name} \\- {summary.rstrip('.')}"]
    usage: list[str] = []
    description: list[str] = []
    lists = []
    for paragraph in rest.strip().split("\n\n"):
        heading, _, body = paragraph.partition(":\n")
        if paragraph.startswith("Usage: "):
            usage = [".SH SYNOPSIS", escaped(paragraph.removeprefix("Usage: "))]
        elif heading == "Examples":
            lists += [
                ".SH EXAMPLES",
                ".nf",
                *(escaped(line[2:]) for line in body.splitlines()),
                ".fi",
            ]
        elif heading in ("Commands", "Options", "Query"):
            lists += [f".SH {heading.upper()}", *entries(body)]
        else:
            description += [
                ".PP" if description else ".SH DESCRIPTION",
                escaped(" ".join(paragraph.split())),
            ]
    see_also_section = [
        ".SH SEE ALSO",
        escaped(", ".join(see_also)),
        ".PP",
        "The manual is in /usr/share/doc/treefall.",
    ]
    return "\n".join(lines + usage + description + lists + see_also_section) + "\n"


def main(programs: Path, folder: Path) -> None:
    def output(program: str, *arguments: str) -> str:
        return subprocess.check_output([programs / program, *arguments], text=True)

    version = output("treefall", "--version").split()[1]
    main_help = output("treefall", "--help")
    commands = re.findall(r"^  (\w+)", main_help.split("Commands:")[1].split("\n\n")[0], re.M)
    pages = [
        ("treefall", 1, main_help, ["treefalld(8)", *(f"treefall-{name}(1)" for name in commands)]),
        ("treefalld", 8, output("treefalld", "--help"), ["treefall(1)"]),
        *(
            (f"treefall-{name}", 1, output("treefall", name, "--help"), ["treefall(1)"])
            for name in commands
        ),
    ]
    for name, section, text, see_also in pages:
        path = folder / f"man{section}/{name}.{section}.gz"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(
            gzip.compress(roff(name, section, version, text, see_also).encode(), mtime=0)
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
