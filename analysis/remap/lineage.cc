#include "analysis/remap/lineage.h"

#include <algorithm>

namespace treefall {

Lineage::Lineage(const v1::Code& code, Library& library)
    : code_(code),
      library_(library),
      generated_{code.lineage(0).path(),
                 TextOf(code.lineage(0).text().empty() ? code.source() : code.lineage(0).text())} {}

std::optional<Step> Lineage::StepFrom(const File& file, bool is_first) {
  const v1::Ancestor* ancestor = is_first ? &code_.lineage(0) : SourceAt(file.path);
  if (ancestor == nullptr) return std::nullopt;
  Step step{.map_path = ancestor->map_path()};
  if (!ancestor->source_map().empty()) step.map = library_.Map({&ancestor->source_map(), 1});
  if (const uint32_t index = ancestor->made_from();
      index != 0 && std::cmp_less(index, code_.lineage_size())) {
    const v1::Ancestor& source = code_.lineage(static_cast<int>(index));
    step.sources.push_back({source.path(), TextOf(source.text())});
  }
  if (step.map == nullptr && step.sources.empty()) return std::nullopt;
  return step;
}

SharedDocument Lineage::TextAt(const std::string& path) {
  const v1::Ancestor* ancestor = SourceAt(path);
  return ancestor != nullptr ? TextOf(ancestor->text()) : nullptr;
}

const v1::Ancestor* Lineage::SourceAt(const std::string& path) const {
  const auto found = std::find_if(code_.lineage().begin() + 1, code_.lineage().end(),
                                  [&](const v1::Ancestor& each) { return each.path() == path; });
  return found != code_.lineage().end() ? &*found : nullptr;
}

SharedDocument Lineage::TextOf(const std::string& hash) {
  return hash.empty() ? nullptr : library_.Text({&hash, 1});
}

}  // namespace treefall
