"""Source maps, as far as the agent needs them: which files they name. The daemon decodes them."""

from __future__ import annotations

import json
from binascii import a2b_base64
from os import fsdecode
from os.path import dirname, exists, join, normpath

from treefall._files import File, is_pseudo, read, time_of, whole_path
from treefall._map_comments import is_inline, map_url

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

# A tool's own fields are left out, since they may hold source text.
_KEPT = ("version", "sources", "names", "mappings", "ignoreList", "x_google_ignoreList", "sections")
_DIGITS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
_HEX_DIGITS = b"0123456789abcdefABCDEF"
_DEEPEST_SECTION = 16


def map_of(file: File) -> File | None:
    """The map that it was given, or else the one that its comment names."""
    if file.source_map is not None:
        return File(file.map_path, file.source_map, made=file.made)
    url = map_url(file.text or "")
    if url is None:
        return None
    if is_inline(url):
        return File(file.map_path, _content_of(url), made=file.made)
    path = resolve(file.map_path, url)
    if not is_local(path):
        return None
    if not exists(path):
        path = resolve(file.map_path, url.partition("?")[0].partition("#")[0])
    text = read(path, encoding="utf-8")
    return None if text is None else File(path, text, made=time_of(path))


def is_local(path: str) -> bool:
    return path.startswith("/") and not path.startswith("//")


def resolve(base: str, reference: str) -> str:
    """The whole path that the file `base` means by `reference`, or else a URL or a bare name."""
    scheme, colon, rest = reference.partition(":")
    if colon and scheme.lower() == "file":
        path = "/" + rest.removeprefix("//localhost/").removeprefix("///").removeprefix("/")
        return normpath(fsdecode(_unquote(path))) if is_local(path) else reference
    is_url = colon and len(scheme) > 1 and scheme.replace("+", "").replace("-", "").isalnum()
    if is_url or is_pseudo(reference) or reference.startswith("//"):
        return reference
    folder = "" if is_pseudo(base) else dirname(base)
    path = whole_path(join(folder, reference))
    if "%" in reference and not exists(path):
        return whole_path(join(folder, fsdecode(_unquote(reference))))
    return path


def parse(text: str) -> Any:
    """None if it is no JSON."""
    text = text.removeprefix("\ufeff")
    if text.startswith(")]}'"):  # A server's guard against the map being run as a script.
        text = text.partition("\n")[2]
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def split(source_map: File) -> tuple[bytes, dict[str, str | None]]:
    """The map with whole paths and no source text, and its sources with the text that it had."""
    sources: dict[str, str | None] = {}
    bare = _bare(parse(source_map.text or ""), source_map.path, sources, 0)
    return json.dumps(bare, separators=(",", ":")).encode(), sources


def _bare(given: Any, base: str, sources: dict[str, str | None], depth: int) -> Any:
    """What is not valid stays so, for the daemon to refuse."""
    if type(given) is not dict or depth > _DEEPEST_SECTION:
        return None
    bare = {name: given[name] for name in _KEPT if name in given}
    if bare.get("sections") is not None:
        sections = bare["sections"] if type(bare["sections"]) is list else [None]
        bare["sections"] = [
            {"offset": each.get("offset"), "map": _bare(each.get("map"), base, sources, depth + 1)}
            if type(each) is dict
            else None
            for each in sections
        ]
    if type(bare.get("sources")) is list:
        root, contents = given.get("sourceRoot"), given.get("sourcesContent")
        root = root.removesuffix("/") + "/" if root and type(root) is str else ""
        contents = contents if type(contents) is list else []
        for index, name in enumerate(bare["sources"]):
            if type(name) is str:
                path = bare["sources"][index] = resolve(base, root + name)
                content = contents[index] if index < len(contents) else None
                sources[path] = content if type(content) is str else sources.get(path)
    return bare


def map_of_lines(lines: Iterable[int]) -> str:
    """A map of one source, from the line that each generated line came from, or 0 for none."""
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
    """Of a `data:` URL. Empty if it is malformed."""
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
