"""Reads source maps just enough to find the files that they name. The daemon decodes them."""

from __future__ import annotations

import json
from binascii import a2b_base64
from os import fsdecode
from os.path import dirname, exists, join, normpath

from treefall._files import File, absolute_path, is_pseudo, modified_time, read
from treefall._map_comments import is_inline, map_url

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

# Tool-specific fields are dropped, because they may hold source text.
_KEPT_FIELDS = (
    "version",
    "sources",
    "names",
    "mappings",
    "ignoreList",
    "x_google_ignoreList",
    "sections",
)
_DIGITS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
_HEX_DIGITS = b"0123456789abcdefABCDEF"
_MAX_SECTION_DEPTH = 16


def map_of(file: File) -> File | None:
    """Return the map that the file was registered with, or else the one that its comment names."""
    if file.source_map is not None:
        return File(file.map_path, file.source_map, generated_at=file.generated_at)
    url = map_url(file.text or "")
    if url is None:
        return None
    if is_inline(url):
        return File(file.map_path, _content_of(url), generated_at=file.generated_at)
    path = resolve(file.map_path, url)
    if not is_local(path):
        return None
    if not exists(path):
        path = resolve(file.map_path, url.partition("?")[0].partition("#")[0])
    text = read(path, encoding="utf-8")
    return None if text is None else File(path, text, generated_at=modified_time(path))


def is_local(path: str) -> bool:
    return path.startswith("/") and not path.startswith("//")


def resolve(base: str, reference: str) -> str:
    """Resolve `reference` against the file `base`. A URL or a pseudo-file's name is unchanged."""
    scheme, colon, rest = reference.partition(":")
    if colon and scheme.lower() == "file":
        path = "/" + rest.removeprefix("//localhost/").removeprefix("///").removeprefix("/")
        return normpath(fsdecode(_unquote(path))) if is_local(path) else reference
    is_url = colon and len(scheme) > 1 and scheme.replace("+", "").replace("-", "").isalnum()
    if is_url or is_pseudo(reference) or reference.startswith("//"):
        return reference
    folder = "" if is_pseudo(base) else dirname(base)
    path = absolute_path(join(folder, reference))
    if "%" in reference and not exists(path):
        return absolute_path(join(folder, fsdecode(_unquote(reference))))
    return path


def parse(text: str) -> Any:
    """Return None if the text is not JSON."""
    text = text.removeprefix("\ufeff")
    if text.startswith(")]}'"):  # Servers add this prefix so that a map cannot run as a script.
        text = text.partition("\n")[2]
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def split(source_map: File) -> tuple[bytes, dict[str, str | None]]:
    """Return the map with absolute paths and no source text, and each source's embedded text."""
    sources: dict[str, str | None] = {}
    stripped = _strip_map(parse(source_map.text or ""), source_map.path, sources, 0)
    return json.dumps(stripped, separators=(",", ":")).encode(), sources


def _strip_map(given: Any, base: str, sources: dict[str, str | None], depth: int) -> Any:
    """Strip one map or section. Invalid parts stay invalid, so that the daemon rejects them."""
    if type(given) is not dict or depth > _MAX_SECTION_DEPTH:
        return None
    stripped = {name: given[name] for name in _KEPT_FIELDS if name in given}
    if stripped.get("sections") is not None:
        sections = stripped["sections"] if type(stripped["sections"]) is list else [None]
        stripped["sections"] = [
            {
                "offset": each.get("offset"),
                "map": _strip_map(each.get("map"), base, sources, depth + 1),
            }
            if type(each) is dict
            else None
            for each in sections
        ]
    if type(stripped.get("sources")) is list:
        root, contents = given.get("sourceRoot"), given.get("sourcesContent")
        root = root.removesuffix("/") + "/" if root and type(root) is str else ""
        contents = contents if type(contents) is list else []
        for index, name in enumerate(stripped["sources"]):
            if type(name) is str:
                path = stripped["sources"][index] = resolve(base, root + name)
                content = contents[index] if index < len(contents) else None
                sources[path] = content if type(content) is str else sources.get(path)
    return stripped


def map_of_lines(lines: Iterable[int]) -> str:
    """Build a one-source map from each generated line's original line, where 0 means none."""
    segments, last = [], 1
    for line in lines:
        segments.append(f"AA{_vlq(line - last)}A" if line > 0 else "")
        last = line if line > 0 else last
    return json.dumps({"version": 3, "sources": ["<template>"], "mappings": ";".join(segments)})


def _vlq(number: int) -> str:
    rest, digits = abs(number) << 1 | (number < 0), ""
    while rest > 31:
        digits += _DIGITS[32 | rest & 31]
        rest >>= 5
    return digits + _DIGITS[rest]


def _content_of(url: str) -> str:
    """Decode a `data:` URL. Return "" if it is malformed."""
    kind, _, content = url.partition(",")
    data = _unquote(content)
    if kind.lower().endswith(";base64"):
        try:
            data = a2b_base64(data.replace(b"-", b"+").replace(b"_", b"/") + b"==")
        except ValueError:
            return ""
    return data.decode(errors="replace")


def _unquote(text: str) -> bytes:
    first, *parts = text.encode(errors="surrogateescape").split(b"%")
    return first + b"".join(
        bytes([int(part[:2], 16)]) + part[2:]
        if len(part) > 1 and not part[:2].strip(_HEX_DIGITS)
        else b"%" + part
        for part in parts
    )
