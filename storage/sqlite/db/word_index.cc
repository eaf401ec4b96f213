#include "storage/sqlite/db/word_index.h"

#include <algorithm>

#include "absl/container/flat_hash_set.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/model/packing.h"
#include "storage/model/report_filter.h"

namespace treefall::sqlite {

namespace {

// It reaches a quarter further than it must, so that terms which keep coming seldom cost a write.
TimeRange Widened(TimeRange range, const TimeRange& more) {
  const int64_t ahead = more.last > range.last ? more.last / 4 - range.first / 4 : 0;
  range.Add(more);
  range.last = std::min(range.last, INT64_MAX - ahead) + ahead;
  return range;
}

}  // namespace

absl::Status PassageWriter::Add(int64_t pattern, const Passage& passage) {
  if (passage.terms.empty()) return absl::OkStatus();
  const auto [first, last] = passage.times;
  Value hash;
  if (passage.hash != 0) {
    hash = Signed(passage.hash);
    int64_t number = 0;
    TimeRange known;
    TREEFALL_TRY(connection_.ForEach(
        "SELECT number, first_seen, last_seen FROM passages WHERE pattern = ? AND hash = ?",
        {pattern, hash}, [&](const Row& row) {
          number = row.Integer(0);
          known = {row.Integer(1), row.Integer(2)};
          return absl::OkStatus();
        }));
    if (number != 0) {
      if (known.Covers(passage.times)) return absl::OkStatus();
      known = Widened(known, passage.times);
      return connection_.Run("UPDATE passages SET first_seen = ?, last_seen = ? WHERE number = ?",
                             {known.first, known.last, number});
    }
  }
  TREEFALL_TRY(
      connection_.Run("INSERT INTO passages (pattern, first_seen, last_seen, hash, terms, members)"
                      " VALUES (?, ?, ?, ?, ?, ?)",
                      {pattern, first, last, hash, Pack(passage.terms), Signed(passage.members)}));
  unfiled_.emplace_back(connection_.LastRow(), passage.terms);
  return absl::OkStatus();
}

absl::Status PassageWriter::Finish() {
  for (const auto& [number, terms] : unfiled_) {
    TREEFALL_TRY(
        connection_.Run("INSERT INTO words (rowid, terms) VALUES (?, ?)", {number, Text{terms}}));
  }
  return absl::OkStatus();
}

absl::StatusOr<bool> RemoveUnusedPassages(Connection& connection, int64_t first, int64_t last) {
  TREEFALL_ASSIGN(const std::vector<int64_t> unused,
                  connection.Integers(
                      "SELECT number FROM passages p WHERE number BETWEEN ? AND ? AND NOT EXISTS"
                      " (SELECT 1 FROM reports r WHERE r.pattern = p.pattern"
                      "  AND time BETWEEN first_seen AND last_seen)",
                      {first, last}));
  for (const int64_t number : unused) {
    TREEFALL_TRY(connection.ForEach(
        "SELECT terms FROM passages WHERE number = ?", {number},
        [&](const Row& row) -> absl::Status {
          TREEFALL_ASSIGN(const std::string terms, Unpack(row.Bytes(0)));
          return connection.Run("INSERT INTO words (words, rowid, terms) VALUES ('delete', ?, ?)",
                                {number, Text{terms}});
        }));
  }
  for (const int64_t number : unused) {
    TREEFALL_TRY(connection.Run("DELETE FROM passages WHERE number = ?", {number}));
  }
  return !unused.empty();
}

absl::StatusOr<bool> CompactWords(Connection& connection, bool is_start) {
  constexpr int64_t kPages = 256;
  const int64_t before = connection.AllChanges();
  // A negative number has FTS5 merge every segment, and a positive one go on with that.
  TREEFALL_TRY(connection.Run("INSERT INTO words (words, rank) VALUES ('merge', ?)",
                              {is_start ? -kPages : kPages}));
  return connection.AllChanges() - before >= 2;
}

FoldedText::Probe ProbeForTag(std::string_view name, std::string_view value) {
  return {TermOfTag(name, value), /*prefix=*/false};
}

absl::StatusOr<Mentions> Mentions::Find(Connection& connection, const FoldedText::Probe& probe) {
  // A term has no quote and no other punctuation, so it is one string to FTS5.
  const std::string match = absl::StrCat("\"", probe.term, probe.prefix ? "\"*" : "\"");
  Mentions mentions;
  mentions.probe_ = probe;
  TREEFALL_TRY(connection.ForEach(
      "SELECT pattern, first_seen, last_seen, members FROM words"
      " CROSS JOIN passages ON number = words.rowid WHERE words MATCH ?",
      {Text{match}}, [&](const Row& row) {
        mentions.by_pattern_[row.Integer(0)].push_back(
            {{row.Integer(1), row.Integer(2)}, static_cast<Members>(row.Integer(3))});
        return absl::OkStatus();
      }));
  return mentions;
}

Sightings Mentions::Anywhere() const {
  Sightings sightings;
  for (const auto& [pattern, mentions] : by_pattern_) {
    TimeRanges& ranges = sightings[pattern];
    for (const Mention& mention : mentions) ranges.push_back(mention.times);
    Normalize(ranges);
  }
  return sightings;
}

TimeRanges Mentions::InLastLines(int64_t pattern, const v1::Report& outline,
                                 std::span<const uint32_t> exceptions) const {
  const auto found = by_pattern_.find(pattern);
  if (found == by_pattern_.end()) return {};
  Members members = 0;
  absl::flat_hash_set<std::string> types;
  for (const uint32_t exception : exceptions) {
    members |= MemberOf(exception);
    types.insert(FullTypeName(outline.exceptions(static_cast<int>(exception))));
  }
  bool is_in_type = false;
  for (const std::string& type : types) {
    FoldedText(type).ForEachTerm([&](std::string_view term) {
      is_in_type |= probe_.prefix ? term.starts_with(probe_.term) : term == probe_.term;
    });
  }
  if (is_in_type) return {TimeRange()};
  TimeRanges ranges;
  for (const Mention& mention : found->second) {
    if ((mention.members & members) != 0) ranges.push_back(mention.times);
  }
  Normalize(ranges);
  return ranges;
}

Sightings InBoth(const Sightings& a, const Sightings& b) {
  Sightings both;
  for (const auto& [pattern, ranges] : a) {
    const auto other = b.find(pattern);
    if (other == b.end()) continue;
    if (TimeRanges shared = Intersect(ranges, other->second); !shared.empty()) {
      both.emplace(pattern, std::move(shared));
    }
  }
  return both;
}

void AddAll(const Sightings& more, Sightings& to) {
  for (const auto& [pattern, ranges] : more) {
    TimeRanges& all = to[pattern];
    all.insert(all.end(), ranges.begin(), ranges.end());
    Normalize(all);
  }
}

}  // namespace treefall::sqlite
