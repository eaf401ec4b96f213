"""Checks the layers of docs/internals/architecture.md.

    layers.py FILE...

A C++ file may include only the layers that its own layer may use. No folders may include each other
in a cycle, and no Python modules may import each other in a cycle. No two headers may define one
name in one namespace, because the linker would silently use one definition for both.
"""

from __future__ import annotations

import ast
import graphlib
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

Graph = dict[str, set[str]]

# What each layer may include, besides itself and `common`. The longest matching folder applies.
IN_PROCESS = ("agent/core", "agent/crash", "agent/spool")
LAYERS: dict[str, tuple[str, ...]] = {
    "common": (),
    "agent": ("proto", "analysis", *IN_PROCESS),
    "agent/spool": (),
    "agent/crash": ("agent/spool",),
    "agent/core": IN_PROCESS,
    "agent/cpp": IN_PROCESS,
    "agent/python": IN_PROCESS,
    "analysis": ("proto",),
    "storage/model": ("proto",),
    "storage": ("proto", "storage/model"),
    "storage/sqlite": ("proto", "storage/model", "storage"),
    "storage/clickhouse": ("proto", "storage/model", "storage"),
    "daemon/config": (),
    "daemon/service": ("proto", "analysis", "storage/model", "storage", "daemon/config"),
    "daemon/transport": (
        *("proto", "analysis", "storage/model", "storage"),
        *("daemon/config", "daemon/service", "daemon/web"),
    ),
    "daemon/web": (),
    # The entry points, which choose a store and join the layers.
    "daemon": (
        *("proto", "analysis", "storage/model", "storage", "storage/sqlite", "storage/clickhouse"),
        *("daemon/config", "daemon/service", "daemon/transport"),
    ),
    "ui-cli": ("proto", "analysis", "agent", *IN_PROCESS),
}
PYTHON_PACKAGE = Path("agent/python/treefall")


def layer_of(path: str) -> str | None:
    """None for a file outside the product, such as a test or a library's header."""
    if path.endswith(".pb.h"):
        return "proto"
    return next((str(dir) for dir in PurePosixPath(path).parents if str(dir) in LAYERS), None)


def cycle_in(graph: Graph) -> Iterator[str]:
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield "cycle: " + " -> ".join(reversed(error.args[1]))


def include_faults(files: list[Path]) -> Iterator[str]:
    folders: Graph = defaultdict(set)
    for file in files:
        layer = layer_of(str(file))
        if layer is None:
            continue
        for header in re.findall(r'^#include "(.+)"', file.read_text(), re.MULTILINE):
            used = layer_of(header)
            if used not in (None, layer, "common", *LAYERS[layer]):
                yield f"{file}: {layer}/ may not include {header}"
            elif used and file.name != "main.cc" and Path(header).parent != file.parent:
                folders[str(file.parent)].add(str(Path(header).parent))
    yield from cycle_in(folders)


def definition_faults(headers: list[Path]) -> Iterator[str]:
    definition = re.compile(r"(?:struct|class) (\w+) (?:final )?[{:]|inline [^=(]*?(\w+)(?:\(| =)")
    first_header: dict[str, Path] = {}
    for header in headers:
        namespace = ""
        for line in header.read_text().splitlines():
            if opened := re.match(r"namespace ([\w:]+) {", line):
                namespace = opened[1]
            elif defined := definition.match(line):
                name = f"{namespace}::{defined[1] or defined[2]}"
                if first_header.setdefault(name, header) != header:
                    yield f"{header}: {first_header[name]} also defines {name}"


def imported_names(file: Path) -> Iterator[str]:
    """Every module that a statement may import, also inside a function or for type checking."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield str(node.module)
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def import_faults(files: list[Path]) -> Iterator[str]:
    modules = {
        ".".join(file.relative_to(PYTHON_PACKAGE.parent).with_suffix("").parts): file
        for file in files
        if file.is_relative_to(PYTHON_PACKAGE)
    }
    yield from cycle_in(
        {name: modules.keys() & imported_names(file) for name, file in modules.items()}
    )


def main() -> int:
    files = [Path(name) for name in sys.argv[1:]]
    faults = [
        *include_faults([file for file in files if file.suffix in (".cc", ".h")]),
        *definition_faults([file for file in files if file.suffix == ".h" and layer_of(str(file))]),
        *import_faults([file for file in files if file.suffix == ".py"]),
    ]
    for fault in faults:
        print(fault)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
