"""Parses the `sourceMappingURL` comments with which generated text names its source map."""

from __future__ import annotations

MAP_COMMENT = "sourceMappingURL="


def _url_ending(line: str) -> str | None:
    before, found, url = line.rpartition(MAP_COMMENT)
    before, url = before.rstrip(), url.strip()
    if before.endswith(("/*#", "/*@")):
        url = url.removesuffix("*/").rstrip()
    elif not before.endswith(("#", "//@")):
        return None
    # A quote means that the marker is inside a string, as in a program that writes such comments.
    return url if found and url and not any(each in url for each in " \t\"'`") else None


def map_url(text: str) -> str | None:
    """Return the map's URL from the comments at the end of the text, or None."""
    end = len(text) if MAP_COMMENT in text else 0
    while end > 0:
        start = text.rfind("\n", 0, end) + 1
        line = text[start:end].strip()
        if url := _url_ending(line):
            return url
        if line and not line.startswith(("#", "//", "/*")):
            break
        end = start - 1
    return None


def is_inline(url: str) -> bool:
    return url[:5].lower() == "data:"


def without_inline_map(line: str) -> str:
    """Remove an inline map, which may embed the whole source in a form that cannot be masked."""
    before, found, url = line.partition(MAP_COMMENT)
    if not found or not is_inline(url.lstrip()):
        return line
    is_comment = before.strip() in ("#", "//#", "//@", "/*#", "/*@") or _url_ending(line)
    return f"{before}{found}\n" if is_comment else line
