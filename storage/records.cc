#include "storage/records.h"

#include <xxhash.h>

#include <algorithm>
#include <bit>

#include "absl/strings/str_cat.h"

namespace treefall {

ContentId IdOfContent(std::string_view content) {
  return std::max<ContentId>(XXH3_64bits(content.data(), content.size()), 1);
}

SharedRecord::SharedRecord(std::string message)
    : encoded(std::move(message)), id(IdOfContent(encoded)) {}

FrameRecord::FrameRecord(const v1::Frame& frame, std::shared_ptr<const SharedRecord> its_code)
    : SharedRecord(frame.SerializeAsString()), code(std::move(its_code)) {}

void StackRecord::Append(std::shared_ptr<const FrameRecord> frame) {
  static_assert(std::endian::native == std::endian::little, "Ids must agree between hosts.");
  const ContentId link[] = {id(), frame->id};
  const ContentId node = IdOfContent({reinterpret_cast<const char*>(link), sizeof(link)});
  nodes_.push_back({node, link[0], std::move(frame)});
}

std::string IssueIdText(uint64_t issue) { return absl::StrCat(absl::Hex(issue, absl::kZeroPad16)); }

}  // namespace treefall
