#include "analysis/symbols/symbols.h"

#include <algorithm>

#include "absl/strings/match.h"
#include "analysis/graph/frames.h"
#include "analysis/symbols/names.h"

namespace treefall {
namespace {

// Whether `named`, from SymbolizeFrame, says more than `frame` does.
bool AddsInformation(const std::vector<v1::Frame>& named, const v1::Frame& frame) {
  if (!frame.has_line()) return frame.file().empty() || !named.front().function().empty();
  return named.back().has_line() && !named.front().native().lacks_split_unit();
}

}  // namespace

Symbols::Symbols(std::vector<ElfFile> files, FindByBuildId file_of, FindSplitFile find_split)
    : files_(std::move(files)) {
  const auto with_dwarf = std::ranges::find_if(files_, &ElfFile::HasDwarf);
  if (with_dwarf == files_.end()) return;
  const std::string id = dwarf_.emplace(*with_dwarf, std::move(find_split)).SupplementId();
  if (id.empty()) return;
  supplement_file_ = file_of(id);
  if (supplement_file_) {
    dwarf_->SetSupplement(supplement_.emplace(*supplement_file_));
  } else {
    dwarf_.reset();
  }
}

std::vector<Dwarf_Die> Symbols::ScopesAt(uint64_t address) const {
  const std::lock_guard lock(mutex_);
  return dwarf_ ? dwarf_->ScopesAt(address) : std::vector<Dwarf_Die>();
}

std::vector<SourceLocation> Symbols::At(uint64_t address) const {
  constexpr size_t kMaxCachedAddresses = 10'000;
  const std::lock_guard lock(mutex_);
  if (const auto cached = cache_.find(address); cached != cache_.end()) return cached->second;
  std::vector<SourceLocation> locations =
      dwarf_ ? dwarf_->At(address) : std::vector<SourceLocation>();
  if (locations.empty()) locations.emplace_back();
  if (locations.front().function.empty()) {
    if (!table_) table_.emplace(files_);
    locations.front().function = FunctionName(table_->At(address));
  }
  if (locations.front().lacks_split_unit) return locations;  // The file may be uploaded later.
  if (cache_.size() == kMaxCachedAddresses) cache_.clear();
  return cache_[address] = std::move(locations);
}

std::string Symbols::SplitUnitAt(uint64_t address) const {
  const std::lock_guard lock(mutex_);
  return dwarf_ ? dwarf_->SplitUnitAt(address) : "";
}

size_t Symbols::resident_bytes() const {
  size_t bytes = supplement_file_ ? supplement_file_->resident_bytes() : 0;
  for (const ElfFile& file : files_) bytes += file.resident_bytes();
  return bytes;
}

std::vector<v1::Frame> SymbolizeFrame(const v1::Frame& frame, const Symbols* symbols) {
  return FramesAtLocations(
      frame, symbols ? symbols->At(LookupAddressOf(frame)) : std::vector<SourceLocation>(1));
}

std::vector<v1::Frame> FramesAtLocations(const v1::Frame& frame,
                                         const std::vector<SourceLocation>& locations) {
  const v1::Native& native = frame.native();
  std::vector<v1::Frame> frames;
  for (const SourceLocation& location : locations) {
    v1::Frame& named = frames.emplace_back();
    named.set_language("native");
    named.set_address(frame.address());
    *named.mutable_native() = native;
    named.mutable_native()->set_inlined(frames.size() > 1);
    named.set_module(native.binary().substr(native.binary().rfind('/') + 1));
    named.set_function(WithoutRustEscapes(location.function));
    if (named.function() != location.function) named.set_v1_function(location.function);
    named.set_file(location.file.empty() ? native.binary() : location.file);
    if (location.line > 0 && !location.file.empty()) named.set_line(location.line);
    named.mutable_native()->set_no_return(location.no_return);
    named.mutable_native()->set_lacks_split_unit(location.lacks_split_unit);
    named.set_in_app((frame.has_v1_in_app() ? frame.v1_in_app() : native.in_app()) &&
                     !IsRuntimeFunctionV1(location.function, location.file));
    ChangeInApp(named, native.in_app() && !IsRuntimeFunction(location.function, location.file));
  }
  frames.front().set_omitted_before(frame.omitted_before());
  frames.front().set_repeats(frame.repeats());
  return frames;
}

void ExcludeRustEntry(v1::Stack& stack) {
  for (int at = 0; at + 1 < stack.frames_size(); ++at) {
    const v1::Frame& callee = stack.frames(at + 1);
    if (stack.frames(at).function() == "main" && !callee.in_app() &&
        absl::StrContains(callee.function(), "lang_start"))
      ChangeInApp(*stack.mutable_frames(at), false);
  }
}

void Symbolize(v1::Stack& stack, absl::FunctionRef<const Symbols*(const v1::Native&)> symbols_of) {
  if (std::ranges::none_of(stack.frames(), &v1::Frame::has_native)) return;
  google::protobuf::RepeatedPtrField<v1::Frame> before;
  before.Swap(stack.mutable_frames());
  bool is_replaced = false;
  for (v1::Frame& frame : before) {
    if (!frame.native().inlined()) {
      const bool needs_symbols = NeedsSymbols(frame);
      std::vector<v1::Frame> named;
      if (needs_symbols) named = SymbolizeFrame(frame, symbols_of(frame.native()));
      is_replaced = needs_symbols && AddsInformation(named, frame);
      if (is_replaced) {
        if (frame.has_line()) named.back().set_source(frame.source());
        for (v1::Frame& each : named) *stack.add_frames() = std::move(each);
      }
    }
    if (!is_replaced) *stack.add_frames() = std::move(frame);
  }
  ExcludeRustEntry(stack);
}

}  // namespace treefall
