"""Mako's templates, whose frames have the lines of the module that Mako made of them."""

from __future__ import annotations

import json
from weakref import WeakKeyDictionary, WeakValueDictionary

from treefall import _describer
from treefall._files import File, as_text, read
from treefall._freshness import Recompiled
from treefall._imports import observe
from treefall._maps import map_of_lines

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType
    from typing import Any

_STAMP = "\n_modified_time = "


class _Texts:
    def __init__(self, generated: str, written: str | bytes | None) -> None:
        self.generated = generated
        self.written = written


# Mako's own record is made only once a module has run, and a later template of the same URI takes
# its place. These are found by the time that the module says it was made, and go with the template.
_by_stamp: WeakValueDictionary[str, _Texts] = WeakValueDictionary()
_owners: WeakKeyDictionary[object, _Texts] = WeakKeyDictionary()
_records: list[Any] = []  # `ModuleInfo._modules`, by the file name that the code has.


def install(template_module: Any) -> None:
    _records[:] = [template_module.ModuleInfo._modules]
    _describer.add_finder(find)
    observe(template_module, "_compile", after=_on_compile)


def _on_compile(
    result: tuple[str, object], template: object, text: Any, *_: Any, **__: Any
) -> None:
    _by_stamp[_stamp_in(result[0])] = _owners[template] = _Texts(result[0], text)


def _stamp_in(generated: str) -> str:
    start = generated.find(_STAMP) + len(_STAMP)
    return generated[start : generated.find("\n", start)].strip()


def find(code: CodeType, module_globals: dict[str, Any]) -> File | None:
    name = code.co_filename
    record = _records[0].get(name)
    names = module_globals or (vars(record.module) if record is not None else {})
    made = names.get("_modified_time")
    if "_magic_number" not in names or type(made) is not float:
        return None
    if name not in (names.get("__name__"), names.get("__file__")):
        return None  # It was only evaluated with the template's globals.
    texts = _by_stamp.get(repr(made)) or _texts_of(name, names, record)
    if _stamp_in(texts.generated) != repr(made):
        return None  # The module's file has been written again.
    if not module_globals and not Recompiled(texts.generated).gives(code):
        return None

    path, encoding = names.get("_template_filename"), names.get("_source_encoding") or "utf-8"
    written = texts.written
    if isinstance(written, bytes):
        written = as_text(written, encoding)
    elif written is None and path:
        written = read(path, int(made * 1e9), encoding)
    uri = names["_template_uri"]
    # With no URI, a template is named by its address.
    path = path or ("<template>" if uri.startswith("memory:0x") else uri)
    return File(
        name,
        texts.generated,
        source=File(path, written),
        source_map=_line_map(texts.generated),
        is_template=True,
    )


def _texts_of(name: str, names: dict[str, Any], record: Any) -> _Texts:
    """For a template that was compiled before the agent began, or by another process."""
    if record is None or vars(record.module) is not names:
        return _Texts(read(name) or "", None)
    return _Texts(record.module_source or read(name) or "", record.template_source)


def _line_map(generated: str) -> str | None:
    """Mako's table has only the lines where the template's line changes, and 0 for its own."""
    _, found, rest = generated.rpartition("__M_BEGIN_METADATA")
    if not found:
        return None
    table = json.loads(rest.partition("__M_END_METADATA")[0])["line_map"]
    lines, line = [], 0
    for number in range(1, max(map(int, table))):
        line = table.get(str(number), line)
        lines.append(line)
    return map_of_lines(lines)
