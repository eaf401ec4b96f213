#include "common/masking/secret_values.h"

#include <algorithm>
#include <cstdint>
#include <cstring>

namespace treefall {
namespace {

constexpr size_t kShortest = 4;
constexpr size_t kShortestInsideAWord = 8;
constexpr size_t kTellingStart = 32;

size_t SlotOf(const char* start) {
  uint32_t bytes = 0;
  std::memcpy(&bytes, start, sizeof bytes);
  return bytes * 0x9e3779b1U >> 20;
}

size_t CommonStart(std::string_view a, std::string_view b) {
  return std::ranges::mismatch(a, b).in1 - a.begin();
}

}  // namespace

void SecretValues::Add(std::string_view value) {
  if (value.size() < kShortest) return;
  values_.emplace(value);
  starts_.set(SlotOf(value.data()));
}

void SecretValues::Clear() {
  if (empty()) return;
  values_.clear();
  starts_.reset();
}

void SecretValues::Find(std::string_view text, std::vector<ByteRange>& found) const {
  if (empty()) return;
  for (size_t at = 0; at + kShortest <= text.size();) {
    const size_t length = starts_[SlotOf(&text[at])] ? MatchAt(text, at) : 0;
    if (length > 0) found.push_back({at, at + length});
    at += std::max<size_t>(length, 1);
  }
}

size_t SecretValues::MatchAt(std::string_view text, size_t at) const {
  // In sorted order, the value that shares most of its start with the text is one of two.
  for (std::string_view rest = text.substr(at); rest.size() >= kShortest;) {
    const auto above = values_.upper_bound(rest);
    const std::string_view below =
        above == values_.begin() ? std::string_view() : *std::prev(above);
    const size_t shared = CommonStart(below, rest);
    const size_t most = std::max(shared, above == values_.end() ? 0 : CommonStart(*above, rest));
    if (most >= kTellingStart && rest.substr(0, most).find("://") == rest.npos) return most;
    if (shared < kShortest) break;
    if (shared == below.size()) {
      const bool alone = (at == 0 || !IsWordByte(text[at - 1])) &&
                         (at + shared == text.size() || !IsWordByte(text[at + shared]));
      if (alone || shared >= kShortestInsideAWord) return shared;
    }
    rest = rest.substr(0, std::min(shared, below.size() - 1));
  }
  return 0;
}

}  // namespace treefall
