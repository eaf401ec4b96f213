"""Gathers treefall.v1.Code.lineage: the texts and maps between generated code and its author."""

from __future__ import annotations

from treefall import _maps, _native, _registry
from treefall._files import File, absolute_path, is_pseudo, modified_time, read
from treefall._sources import NO_SOURCE, OTHER_LANGUAGE, PUBLIC, PYTHON, Sources, lines_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from treefall._native import Ancestor, Source

    Lineage = tuple[Source | None, int, tuple[Ancestor, ...]]

_MAX_STEPS = 8
_MAX_FILES = 256
_MAX_TOTAL_BYTES = 6 << 20  # Past this, sources that only a map names lose their text.
_MAX_MAP_BYTES = 4 << 20  # `max_source_bytes` applies instead if it is larger.
_MAX_CACHED_LINEAGES = 256
_LIKE_PYTHON = (".py", ".pyi", ".pyw", ".pyx", ".coco")


class Lineages:
    """Gathers each file's lineage once, because all the code in a file shares it."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._cache: dict[int, Lineage] = {}
        self._generation = _registry.generation

    def of(self, file: File, masked: Source | None) -> Lineage:
        """Return the file's masked text, its state and its lineage.

        `masked` is the file's text if the caller has already masked it. The lineage is empty
        if the file was not generated from another.
        """
        if self._generation != _registry.generation or len(self._cache) >= _MAX_CACHED_LINEAGES:
            self._generation, self._cache = _registry.generation, {}
        cache = self._cache
        original = file.source and (file.source.path, file.source.text)
        key = hash((file.path, file.text, file.source_map, original, masked))
        if key not in cache:
            cache[key] = _Gatherer(self._sources).gather(file, masked)
        return cache[key]


class _Gatherer:
    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._ancestors: list[Ancestor] = []
        # This omits the first file, which may have the same path as its source.
        self._index_of: dict[str, int] = {}
        self._followed: list[File] = []
        self._bytes = 0

    def gather(self, file: File, masked: Source | None) -> Lineage:
        is_code = not file.is_template or file.source is not None
        kind = PYTHON if is_code else OTHER_LANGUAGE
        source, state = (masked, 0) if masked else self._masked(file, kind)
        self._followed.append(file)
        self._add(file, source, 0 if is_code else _MAX_STEPS)
        # A translator may rename the variable that marks a secret, or restructure the code.
        _native.share_secrets([text for _, text, _, _ in self._ancestors])
        _, _, source_map, made_from = self._ancestors[0]
        return source, state, tuple(self._ancestors) if source_map or made_from else ()

    def _add(self, file: File, text: Source | None, steps: int) -> None:
        index = len(self._ancestors)
        self._ancestors.append((file.path, text, None, 0))
        if steps >= _MAX_STEPS:
            return
        found = _maps.map_of(file)
        stripped, named = (b"", {}) if found is None else _maps.split(found)
        fits = 0 < len(stripped) <= max(self._sources.max_bytes, _MAX_MAP_BYTES)
        source_map = _native.make_source(stripped, [], PUBLIC) if fits else None

        made_from = 0
        if (source := file.source) is not None:
            path = absolute_path(source.path)
            content = named.popitem()[1] if len(named) == 1 else named.get(path)
            if path in named:
                named[path] = content or source.text
            if source.text is None:  # The source could not be read when it was registered.
                late = None if file.is_template or is_pseudo(path) else read(source.map_path)
                source = File(source.path, content or late, map_path=source.map_path)
            made_from = self._add_source(source, _MAX_STEPS if file.is_template else steps + 1)
        for path, content in named.items() if found and fits else ():
            if len(self._ancestors) >= _MAX_FILES or self._bytes >= _MAX_TOTAL_BYTES:
                break
            if content is None and found and _maps.is_local(path):
                content = read(path, found.generated_at)
            self._add_source(File(path, content, generated_at=modified_time(path)), steps + 1)
        self._ancestors[index] = (file.path, text, source_map, made_from)

    def _add_source(self, file: File, steps: int) -> int:
        if (known := self._index_of.get(file.path)) is not None:
            return known
        index = self._index_of[file.path] = len(self._ancestors)
        link = _registry.link_at(file.map_path) if steps < _MAX_STEPS else None
        if link is not None and link not in self._followed:
            self._followed.append(link)
            file = File(
                file.path,
                link.text,
                source=link.source,
                source_map=link.source_map,
                map_path=link.map_path,
                generated_at=link.generated_at,
            )
        kind = PYTHON if file.path.endswith(_LIKE_PYTHON) else OTHER_LANGUAGE
        self._add(file, self._masked(file, kind)[0], steps)
        return index

    def _masked(self, file: File, kind: int) -> tuple[Source | None, int]:
        if file.text is None:
            return NO_SOURCE
        self._bytes += min(len(file.text), self._sources.max_bytes)
        return self._sources.masked(lines_of(file.text.removeprefix("\ufeff")), file.text, kind)
