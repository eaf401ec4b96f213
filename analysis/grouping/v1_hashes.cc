#include "analysis/grouping/v1_hashes.h"

#include <cstring>

namespace treefall {
namespace {

constexpr std::string_view kV1HashPrefix("\0hash", 5);

void ForgetV1Hash(v1::Frame& frame) {
  if (DecodeV1Hash(frame.v1_function())) frame.clear_v1_function();
  if (frame.remapping().has_generated())
    ForgetV1Hash(*frame.mutable_remapping()->mutable_generated());
}

}  // namespace

std::string EncodeV1Hash(uint64_t hash) {
  return std::string(kV1HashPrefix).append(reinterpret_cast<const char*>(&hash), sizeof hash);
}

std::optional<uint64_t> DecodeV1Hash(std::string_view text) {
  uint64_t hash = 0;
  if (text.size() != kV1HashPrefix.size() + sizeof hash || !text.starts_with(kV1HashPrefix))
    return std::nullopt;
  std::memcpy(&hash, &text[kV1HashPrefix.size()], sizeof hash);
  return hash;
}

void ForgetV1Hashes(v1::Report& outline) {
  for (v1::Stack& stack : *outline.mutable_stacks()) {
    for (v1::Frame& frame : *stack.mutable_frames()) ForgetV1Hash(frame);
  }
  for (std::string& part : *outline.mutable_fingerprint()) {
    if (DecodeV1Hash(part)) part = EncodeV1Hash(0);
  }
  if (outline.has_v1_report()) ForgetV1Hashes(*outline.mutable_v1_report());
}

}  // namespace treefall
