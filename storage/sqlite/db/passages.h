// The index of words files no single report, but passages: the terms that some reports of one
// pattern had, with their range of time. So a failure that repeats adds only the terms that are
// new, such as an order's id.
#pragma once

#include <mutex>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "storage/model/records.h"
#include "storage/model/time_ranges.h"

namespace treefall::sqlite {

// Some of a report's exceptions, as a bit for each. Those that are 64 apart share one.
using Members = uint64_t;
inline constexpr Members kAllMembers = ~Members{0};
inline Members MemberOf(size_t exception) { return Members{1} << (exception % 64); }

struct Passage {
  // Returns whether it now stands for `other` too.
  bool TakeIn(const Passage& other);

  std::string terms;  // Parted by spaces.
  TimeRange times;
  ContentId hash = 0;  // Of terms that are likely to come again together; else 0.
  size_t reports = 0;
  // Whose messages had the terms. It spares reading a group's reports for its other members'
  // issues.
  Members members = kAllMembers;
};

// For a pattern's types, files and functions, which all its reports have.
Passage PassageOfNames(std::string_view names);

// It may equal a word, which only costs reading a few more reports.
std::string TermOfTag(std::string_view name, std::string_view value);

// It remembers which terms every report of a pattern has had, and files those apart. Else a search
// for one, such as the 503 of a status, would read a passage for each new value beside it. What it
// remembers changes no answer. Any thread may use it.
class PassageMaker {
 public:
  // The passages of each group, whose reports have one pattern.
  std::vector<std::vector<Passage>> Make(std::span<const std::vector<const ReportRecord*>> groups);

 private:
  std::mutex mutex_;
  absl::flat_hash_map<ContentId, std::vector<ContentId>> steady_;
};

}  // namespace treefall::sqlite
