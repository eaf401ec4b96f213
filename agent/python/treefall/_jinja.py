"""Jinja2's templates.

When rendering fails, Jinja2 swaps each frame of a template for a stand-in: a `raise` statement that
is compiled at the template's line. Elsewhere, as in the trail or in a macro that Python calls, a
frame has the template's name but the lines of the code that Jinja2 made of it.
"""

from __future__ import annotations

from gc import get_referrers
from types import CodeType, FunctionType
from weakref import ref

from treefall import _describer
from treefall._files import File, is_pseudo, read
from treefall._imports import observe, when_imported

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import TracebackType
    from typing import Any

_STAND_IN_NAMES = ("__jinja_exception__",)
_TABLE = "\ndebug_info = "
# Without the generated text, how far the table's last entry is taken to reach.
_LINES_OF_LAST_ENTRY = 500


class _Texts:
    def __init__(self, written: str | None = None, generated: str | None = None) -> None:
        self.written = written
        self.generated = generated


# Jinja2 keeps neither text. Code is known by its address, since that of two templates can be equal.
_texts: dict[int, tuple[ref[CodeType], _Texts]] = {}


def install(environment_module: Any) -> None:
    _describer.add_finder(find)
    when_imported(
        "jinja2.debug", lambda debug: observe(debug, "fake_traceback", after=_on_stand_in)
    )
    observe(environment_module.Environment, "_compile", after=_on_generated)
    observe(environment_module.Environment, "compile", after=_on_written)


def _remember(code: CodeType, texts: _Texts) -> None:
    address, forget = id(code), _texts.pop
    _texts[address] = (ref(code, lambda _: forget(address, None)), texts)
    for constant in code.co_consts:
        if type(constant) is CodeType:
            _remember(constant, texts)


def _recall(code: object) -> _Texts:
    return _texts.get(id(code), (None, _Texts()))[1]


def _on_generated(code: CodeType, _environment: object, source: str, *_: Any, **__: Any) -> None:
    _remember(code, _Texts(generated=source))


def _on_written(code: object, _environment: object, source: object, *_: Any, **__: Any) -> None:
    _recall(code).written = source if isinstance(source, str) else None


def _on_stand_in(
    stand_in: TracebackType, error: BaseException, real: TracebackType | None, *_: object
) -> None:
    if real is None:  # A syntax error.
        written = vars(error).get("source")
    else:
        written = _recall(real.tb_frame.f_code).written or _in_loader(real.tb_frame.f_globals)
    _remember(stand_in.tb_frame.f_code, _Texts(written))


def _in_loader(names: dict[str, Any]) -> str | None:
    """The text of a template that a `DictLoader` gave before the agent began."""
    if "__jinja_template__" not in names:
        return None
    loader = vars(names["environment"]).get("loader")
    mapping = vars(loader).get("mapping") if type(loader).__name__ == "DictLoader" else None
    text = mapping.get(names["name"]) if type(mapping) is dict else None
    return text if type(text) is str else None


def find(code: CodeType, module_globals: dict[str, Any]) -> File | None:
    name, texts = code.co_filename, _recall(code)
    if code.co_names == _STAND_IN_NAMES:
        return File(name, texts.written or _on_disk(name), is_template=True)
    if texts.generated is not None:
        table = texts.generated.rpartition(_TABLE)[2].strip("'\"\n")
        written, end = texts.written, texts.generated.count("\n") + 1
    else:
        names = module_globals or _globals_of(code)
        # A module of `compile_templates` has its own name, and does not tell its template's path.
        if "__jinja_template__" not in names or name.endswith(".py"):
            return None
        table, written, end = names["debug_info"], _in_loader(names), None
    return File(
        name,
        texts.generated,
        source=File(name, written or _on_disk(name)),
        source_map=_line_map(table, end),
        is_template=True,
    )


def _on_disk(name: str) -> str | None:
    return None if is_pseudo(name) else read(name, made=0, encoding="utf-8")


def _globals_of(code: CodeType) -> dict[str, Any]:
    """For code of the trail. The search is slow, so it is only for what may be a template's."""
    name = code.co_filename
    if name.endswith(".py") or (is_pseudo(name) and name != "<template>"):
        return {}
    functions = (each for each in get_referrers(code) if type(each) is FunctionType)
    return next((function.__globals__ for function in functions), {})


def _line_map(table: str, end: int | None) -> str:
    """From pairs such as "3=17&4=21": line 3 of the template starts at line 17 of the code."""
    from treefall._maps import map_of_lines

    pairs = [pair.split("=") for pair in table.split("&") if pair]
    starts = {int(generated): int(written) for written, generated in pairs}
    lines, line = [], 1
    for number in range(1, 1 + (end or max(starts, default=0) + _LINES_OF_LAST_ENTRY)):
        line = starts.get(number, line)
        lines.append(line)
    return map_of_lines(lines)
