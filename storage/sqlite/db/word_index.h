// The FTS5 index that finds the reports which may contain a word or a tag. It does not index single
// reports. Each of its documents holds the terms that some reports of one pattern contained, and
// the time range of those reports. So a repeated failure adds only the terms that are new, such as
// an order's id.
#pragma once

#include <cstdint>
#include <mutex>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "storage/model/records.h"
#include "storage/model/time_ranges.h"
#include "storage/model/words.h"
#include "storage/sqlite/db/connection.h"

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

// It lives within one transaction, and what it is given must outlive it.
class PassageWriter {
 public:
  explicit PassageWriter(Connection& connection) : connection_(connection) {}

  absl::Status Add(int64_t pattern, const Passage& passage);
  // Files the terms. FTS5 takes them far faster with no other statement between them.
  absl::Status Finish();

 private:
  Connection& connection_;
  std::vector<std::pair<int64_t, std::string_view>> unfiled_;
};

// Of those numbered `first` to `last`, the ones that have no report left. Returns whether any had.
absl::StatusOr<bool> RemoveUnusedPassages(Connection& connection, int64_t first, int64_t last);

// One step of freeing the room of removed passages. Returns whether another is needed.
absl::StatusOr<bool> CompactWords(Connection& connection, bool is_start);

FoldedText::Probe ProbeForTag(std::string_view name, std::string_view value);

// When reports may match, by their pattern's number.
using Sightings = absl::flat_hash_map<int64_t, TimeRanges>;

// The passages that have one term.
class Mentions {
 public:
  static absl::StatusOr<Mentions> Find(Connection& connection, const FoldedText::Probe& probe);

  Sightings Anywhere() const;
  // When the type or the message of one of a pattern's `exceptions` may have had it.
  TimeRanges InLastLines(int64_t pattern, const v1::Report& outline,
                         std::span<const uint32_t> exceptions) const;

 private:
  struct Mention {
    TimeRange times;
    Members members;
  };

  FoldedText::Probe probe_;
  absl::flat_hash_map<int64_t, std::vector<Mention>> by_pattern_;
};

Sightings InBoth(const Sightings& a, const Sightings& b);
void AddAll(const Sightings& more, Sightings& to);

}  // namespace treefall::sqlite
