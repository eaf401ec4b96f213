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

std::vector<v1::Frame> NameNativeFrame(const v1::Frame& frame, const Symbols* symbols) {
  const v1::Native& native = frame.native();
  // An address to return to may be the first of the next line, or of the next function.
  const uint64_t address = frame.address() - (native.is_return() ? 1 : 0);
  std::vector<v1::Frame> frames;
  for (const SourcePlace& place : symbols ? symbols->At(address) : std::vector<SourcePlace>(1)) {
    v1::Frame& named = frames.emplace_back();
    named.set_language("native");
    named.set_address(frame.address());
    *named.mutable_native() = native;
    named.mutable_native()->set_inlined(frames.size() > 1);
    named.set_module(native.binary().substr(native.binary().rfind('/') + 1));
    named.set_function(place.function);
    named.set_file(place.file.empty() ? native.binary() : place.file);
    if (place.line > 0 && !place.file.empty()) named.set_line(place.line);
    named.set_in_app(native.in_app() && !IsRuntimeFunction(place.function, place.file));
  }
  frames.front().set_omitted_before(frame.omitted_before());
  frames.front().set_repeats(frame.repeats());
  return frames;
}

void Symbolize(v1::Stack& stack, absl::FunctionRef<const Symbols*(const v1::Native&)> symbols_of) {
  if (std::ranges::none_of(stack.frames(), &v1::Frame::has_native)) return;
  google::protobuf::RepeatedPtrField<v1::Frame> before;
  before.Swap(stack.mutable_frames());
  bool is_replaced = false;
  for (v1::Frame& frame : before) {
    if (!frame.native().inlined()) {
      const bool is_wanting = frame.has_native() && !frame.has_line();
      std::vector<v1::Frame> named;
      if (is_wanting) named = NameNativeFrame(frame, symbols_of(frame.native()));
      is_replaced = is_wanting && (frame.file().empty() || !named.front().function().empty());
      if (is_replaced) {
        for (v1::Frame& each : named) *stack.add_frames() = std::move(each);
      }
    }
    if (!is_replaced) *stack.add_frames() = std::move(frame);
  }
}

}  // namespace treefall
