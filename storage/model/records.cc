#include "storage/model/records.h"

#include <xxhash.h>

#include <algorithm>
#include <bit>
#include <cstdlib>

#include "absl/strings/str_cat.h"

namespace treefall {

ContentId IdOfContent(std::string_view content) {
  return std::max<ContentId>(XXH3_64bits(content.data(), content.size()), 1);
}

SharedRecord::SharedRecord(std::string message)
    : encoded(std::move(message)), id(IdOfContent(encoded)) {}

OriginRecord::OriginRecord(const v1::Origin& origin)
    : SharedRecord(origin.SerializeAsString()), host(origin.host()) {}

void CopyCodeToFrame(const v1::Code& code, v1::Frame& frame) {
  frame.set_file(code.file());
  frame.set_function(code.function());
  frame.set_qualified_name(code.qualified_name());
  frame.set_module(code.module());
  frame.set_language("python");
  frame.set_in_app(code.in_app() && !frame.excluded());
  frame.set_synthetic(code.synthetic());
  code.has_v1_in_app() ? frame.set_v1_in_app(code.v1_in_app()) : frame.clear_v1_in_app();
  frame.set_source(code.source());
  frame.set_source_state(code.source_state());
}

void ClearCodeFromFrame(v1::Frame& frame) {
  CopyCodeToFrame(v1::Code::default_instance(), frame);
  frame.clear_language();
}

FrameRecord::FrameRecord(const v1::Frame& frame, std::shared_ptr<const SharedRecord> frame_code)
    : SharedRecord(frame.SerializeAsString()), code(std::move(frame_code)) {}

void StackRecord::Append(std::shared_ptr<const FrameRecord> frame) {
  static_assert(std::endian::native == std::endian::little, "Ids must agree between hosts.");
  const ContentId link[] = {id(), frame->id};
  const ContentId node = IdOfContent({reinterpret_cast<const char*>(link), sizeof(link)});
  nodes_.push_back({node, link[0], std::move(frame)});
}

std::string StackIds(const PatternRecord& pattern) {
  std::string ids;
  for (const StackRecord& stack : pattern.stacks) AppendId(stack.id(), ids);
  return ids;
}

bool HasIssues(const PatternRecord& pattern, const std::vector<StoredPattern::Membership>& issues) {
  return std::ranges::equal(pattern.issues, issues, [](const auto& issue, const auto& stored) {
    return issue.id == stored.issue && issue.leaves == stored.leaves;
  });
}

Replacement ChooseReplacement(const ReplacedPattern& stored, const PatternRecord& pattern,
                              ReprocessCause cause) {
  const bool is_upload = cause == ReprocessCause::kUpload;
  const bool has_same_state =
      stored.uploads == pattern.uploads && stored.is_postponed == pattern.is_postponed;
  if (is_upload && stored.uploads >= pattern.uploads + (stored.is_postponed ? 1 : 0))
    return Replacement::kNothing;
  const bool keeps_issues =
      (is_upload && !stored.is_postponed) || HasIssues(pattern, stored.issues);
  if (!pattern.is_postponed && !(stored.has_same_stacks && keeps_issues))
    return Replacement::kContents;
  return has_same_state ? Replacement::kNothing : Replacement::kState;
}

ContentId TagId(std::string_view name, std::string_view value) {
  return XXH3_64bits_withSeed(value.data(), value.size(), IdOfContent(name));
}

std::string IssueIdText(uint64_t issue) { return absl::StrCat(absl::Hex(issue, absl::kZeroPad16)); }

uint64_t IssueIdOf(const std::string& hex) { return std::strtoull(hex.c_str(), nullptr, 16); }

}  // namespace treefall
