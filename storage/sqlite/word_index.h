// Finds the reports that may have a word or a tag, through FTS5.
//
// It files no single report, but passages: the terms that one batch gave one pattern, with their
// range of time. So a failure that repeats adds only the terms that are new, such as an order's id.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "storage/records.h"
#include "storage/sqlite/connection.h"
#include "storage/time_ranges.h"
#include "storage/words.h"

namespace treefall::sqlite {

struct Passage {
  std::string terms;  // Parted by spaces.
  TimeRange times;
  bool may_repeat;
};

// For a pattern's types, files and functions, which all its reports have.
Passage PassageOfNames(std::string_view names);

// For reports of one pattern.
std::vector<Passage> PassagesOf(std::span<const ReportRecord* const> reports);

absl::Status WritePassage(Connection& connection, int64_t pattern, const Passage& passage);

// Of those numbered `first` to `last`, the ones that have no report left. Returns whether any had.
absl::StatusOr<bool> RemoveUnusedPassages(Connection& connection, int64_t first, int64_t last);

// One step of freeing the room of removed passages. Returns whether another is needed.
absl::StatusOr<bool> CompactWords(Connection& connection, bool is_start);

FoldedText::Probe ProbeForTag(std::string_view name, std::string_view value);

// When reports may match, by their pattern's number.
using Sightings = absl::flat_hash_map<int64_t, TimeRanges>;

absl::StatusOr<Sightings> FindTerm(Connection& connection, const FoldedText::Probe& probe);

Sightings InBoth(const Sightings& a, const Sightings& b);
void AddAll(const Sightings& more, Sightings& to);

}  // namespace treefall::sqlite
