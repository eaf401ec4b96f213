#include "analysis/symbols/symbols.h"

#include <algorithm>

#include "analysis/symbols/names.h"

namespace treefall {

Symbols::Symbols(std::vector<ElfFile> files, FileOfBuild file_of) : files_(std::move(files)) {
  const auto with_dwarf = std::ranges::find_if(files_, &ElfFile::HasDwarf);
  if (with_dwarf == files_.end()) return;
  const std::string id = dwarf_.emplace(*with_dwarf).SupplementId();
  if (id.empty()) return;
  supplement_file_ = file_of(id);
  if (supplement_file_) {
    dwarf_->Supplement(supplement_.emplace(*supplement_file_));
  } else {
    dwarf_.reset();
  }
}

std::vector<SourcePlace> Symbols::At(uint64_t address) const {
  constexpr size_t kMostKnown = 10'000;
  const std::lock_guard lock(mutex_);
  if (const auto known = known_.find(address); known != known_.end()) return known->second;
  std::vector<SourcePlace> places = dwarf_ ? dwarf_->At(address) : std::vector<SourcePlace>();
  if (places.empty()) places.emplace_back();
  if (places.front().function.empty()) {
    if (!table_) table_.emplace(files_);
    places.front().function = FunctionName(table_->At(address));
  }
  if (known_.size() == kMostKnown) known_.clear();
  return known_[address] = std::move(places);
}

size_t Symbols::bytes() const {
  size_t bytes = supplement_file_ ? supplement_file_->bytes().size() : 0;
  for (const ElfFile& file : files_) bytes += file.bytes().size();
  return bytes;
}

}  // namespace treefall
