// Finds the reports that may have a word or a tag, through FTS5.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "storage/model/time_ranges.h"
#include "storage/model/words.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/db/passages.h"

namespace treefall::sqlite {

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
