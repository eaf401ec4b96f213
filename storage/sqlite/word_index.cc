#include "storage/sqlite/word_index.h"

#include <algorithm>

#include "absl/container/flat_hash_set.h"
#include "absl/strings/str_cat.h"
#include "storage/packing.h"
#include "storage/status_macros.h"

namespace treefall::sqlite {
namespace {

// A word that is found costs reading about this many reports.
constexpr size_t kReportsInPassage = 256;

// Distinct terms, in the order that they came.
class TermSet {
 public:
  void Add(std::string_view term) {
    if (seen_.insert(IdOfContent(term)).second) text_.append(term).push_back(' ');
  }

  void MoveTo(std::vector<Passage>& passages, const TimeRange& times, bool may_repeat) {
    if (!text_.empty()) passages.push_back({std::move(text_), times, may_repeat});
  }

 private:
  absl::flat_hash_set<ContentId> seen_;
  std::string text_;
};

// It may equal a word, which only costs reading a few more reports.
std::string TermOfTag(ContentId tag) { return absl::StrCat("t", absl::Hex(tag >> 24)); }

bool HasDigit(std::string_view term) {
  return std::ranges::any_of(term, [](char c) { return c >= '0' && c <= '9'; });
}

}  // namespace

Passage PassageOfNames(std::string_view names) {
  TermSet terms;
  FoldedText(names).ForEachTerm([&](std::string_view term) { terms.Add(term); });
  std::vector<Passage> passages = {Passage{}};
  terms.MoveTo(passages, {}, /*may_repeat=*/true);
  return std::move(passages.back());
}

std::vector<Passage> PassagesOf(std::span<const ReportRecord* const> reports) {
  std::vector<Passage> passages;
  FoldedText folded;
  for (size_t start = 0; start < reports.size(); start += kReportsInPassage) {
    // Kept apart, as one value that is new each time would make all the words new.
    TermSet words, values, tags;
    TimeRange times = TimeRange::None();
    const ReportRecord* before = nullptr;
    for (const ReportRecord* report :
         reports.subspan(start, std::min(kReportsInPassage, reports.size() - start))) {
      times.Add({report->time_unix_nanos, report->time_unix_nanos});
      if (before == nullptr || before->messages != report->messages) {
        folded.Assign(report->messages);
        folded.ForEachTerm(
            [&](std::string_view term) { (HasDigit(term) ? values : words).Add(term); });
      }
      if (before == nullptr || before->tags != report->tags) {
        for (const ContentId tag : report->tags) tags.Add(TermOfTag(tag));
      }
      before = report;
    }
    words.MoveTo(passages, times, /*may_repeat=*/true);
    values.MoveTo(passages, times, /*may_repeat=*/false);
    tags.MoveTo(passages, times, /*may_repeat=*/true);
  }
  return passages;
}

absl::Status WritePassage(Connection& connection, int64_t pattern, const Passage& passage) {
  if (passage.terms.empty()) return absl::OkStatus();
  const auto [first, last] = passage.times;
  Value hash;
  if (passage.may_repeat) {
    hash = Signed(IdOfContent(passage.terms));
    TREEFALL_TRY(connection.Run(
        "UPDATE passages SET first_seen = min(first_seen, ?), last_seen = max(last_seen, ?)"
        " WHERE pattern = ? AND hash = ?",
        {first, last, pattern, hash}));
    if (connection.Changed()) return absl::OkStatus();
  }
  TREEFALL_TRY(connection.Run(
      "INSERT INTO passages (pattern, first_seen, last_seen, hash, terms) VALUES (?, ?, ?, ?, ?)",
      {pattern, first, last, hash, Pack(passage.terms)}));
  return connection.Run("INSERT INTO words (rowid, terms) VALUES (?, ?)",
                        {connection.LastRow(), Text{passage.terms}});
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
  return {TermOfTag(TagId(name, value)), /*prefix=*/false};
}

absl::StatusOr<Sightings> FindTerm(Connection& connection, const FoldedText::Probe& probe) {
  // A term has no quote and no other punctuation, so it is one string to FTS5.
  const std::string match = absl::StrCat("\"", probe.term, probe.prefix ? "\"*" : "\"");
  Sightings sightings;
  TREEFALL_TRY(connection.ForEach(
      "SELECT pattern, first_seen, last_seen FROM words CROSS JOIN passages ON number = words.rowid"
      " WHERE words MATCH ?",
      {Text{match}}, [&](const Row& row) {
        sightings[row.Integer(0)].push_back({row.Integer(1), row.Integer(2)});
        return absl::OkStatus();
      }));
  for (auto& [pattern, ranges] : sightings) Normalize(ranges);
  return sightings;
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
