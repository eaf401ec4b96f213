"""Gathers treefall.v1.Code.lineage: the texts and maps between generated code and its author."""

from __future__ import annotations

from treefall import _maps, _native, _registry
from treefall._files import File, is_pseudo, read, time_of, whole_path
from treefall._sources import FOREIGN, NO_SOURCE, PUBLIC, PYTHON, Sources, lines_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from treefall._native import Ancestor, Source

    Lineage = tuple[Source | None, int, tuple[Ancestor, ...]]

_MOST_STEPS = 8
_MOST_FILES = 256
_MOST_BYTES = 6 << 20  # Past this, sources that only a map names go without their text.
_MOST_MAP_BYTES = 4 << 20  # Unless sources may be larger.
_MOST_KEPT = 256
_LIKE_PYTHON = (".py", ".pyi", ".pyw", ".pyx", ".coco")


class Lineages:
    """Gathers each once, since all the code of a file has the same."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._kept: dict[int, Lineage] = {}
        self._edition = _registry.edition

    def of(self, file: File, own: Source | None) -> Lineage:
        """The file's text, its state and its lineage. `own` is that text, if it is masked already.

        The lineage is empty if the file was made from nothing.
        """
        if self._edition != _registry.edition or len(self._kept) >= _MOST_KEPT:
            self._edition, self._kept = _registry.edition, {}
        kept = self._kept
        written = file.source and (file.source.path, file.source.text)
        key = hash((file.path, file.text, file.source_map, written, own))
        if key not in kept:
            kept[key] = _Gatherer(self._sources).gather(file, own)
        return kept[key]


class _Gatherer:
    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._ancestors: list[Ancestor] = []
        self._index_of: dict[str, int] = {}  # But for the first, which may have its source's path.
        self._followed: list[File] = []
        self._bytes = 0

    def gather(self, file: File, own: Source | None) -> Lineage:
        is_code = not file.is_template or file.source is not None
        source, state = (own, 0) if own else self._masked(file, PYTHON if is_code else FOREIGN)
        self._followed.append(file)
        self._add(file, source, 0 if is_code else _MOST_STEPS)
        # A translator may rename the variable that tells a secret, or put it in another form.
        _native.share_secrets([text for _, text, _, _ in self._ancestors])
        _, _, source_map, made_from = self._ancestors[0]
        return source, state, tuple(self._ancestors) if source_map or made_from else ()

    def _add(self, file: File, text: Source | None, steps: int) -> None:
        index = len(self._ancestors)
        self._ancestors.append((file.path, text, None, 0))
        if steps >= _MOST_STEPS:
            return
        found = _maps.map_of(file)
        bare, named = (b"", {}) if found is None else _maps.split(found)
        fits = 0 < len(bare) <= max(self._sources.most_bytes, _MOST_MAP_BYTES)
        source_map = _native.make_source(bare, [], PUBLIC) if fits else None

        made_from = 0
        if (source := file.source) is not None:
            path = whole_path(source.path)
            content = named.popitem()[1] if len(named) == 1 else named.get(path)
            if path in named:
                named[path] = content or source.text
            if source.text is None:  # It was not there to be read at first.
                late = None if file.is_template or is_pseudo(path) else read(source.map_path)
                source = File(source.path, content or late, map_path=source.map_path)
            made_from = self._add_source(source, _MOST_STEPS if file.is_template else steps + 1)
        for path, content in named.items() if found and fits else ():
            if len(self._ancestors) >= _MOST_FILES or self._bytes >= _MOST_BYTES:
                break
            if content is None and found and _maps.is_local(path):
                content = read(path, found.made)
            self._add_source(File(path, content, made=time_of(path)), steps + 1)
        self._ancestors[index] = (file.path, text, source_map, made_from)

    def _add_source(self, file: File, steps: int) -> int:
        if (known := self._index_of.get(file.path)) is not None:
            return known
        index = self._index_of[file.path] = len(self._ancestors)
        link = _registry.link_at(file.map_path) if steps < _MOST_STEPS else None
        if link is not None and link not in self._followed:
            self._followed.append(link)
            file = File(
                file.path,
                link.text,
                source=link.source,
                source_map=link.source_map,
                map_path=link.map_path,
                made=link.made,
            )
        kind = PYTHON if file.path.endswith(_LIKE_PYTHON) else FOREIGN
        self._add(file, self._masked(file, kind)[0], steps)
        return index

    def _masked(self, file: File, kind: int) -> tuple[Source | None, int]:
        if file.text is None:
            return NO_SOURCE
        self._bytes += min(len(file.text), self._sources.most_bytes)
        return self._sources.masked(lines_of(file.text.removeprefix("\ufeff")), file.text, kind)
