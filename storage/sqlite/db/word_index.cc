#include "storage/sqlite/db/word_index.h"

#include <algorithm>
#include <optional>

#include "absl/container/flat_hash_set.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/model/activity.h"
#include "storage/model/packing.h"
#include "storage/model/report_filter.h"
#include "storage/model/words.h"

namespace treefall::sqlite {
namespace {

// A word that is found costs reading about this many reports.
constexpr size_t kReportsInPassage = 256;
// And those between them, so a backlog does not share a passage with what is new.
constexpr uint64_t kWidestGapNanos = 60 * kSecondNanos;
constexpr size_t kMostSteadyTerms = 128;
// Terms that different members had are filed apart, in no more passages than this.
constexpr size_t kMostSets = 16;
constexpr size_t kMostPatterns = 30'000;

// Distinct terms, in the order that they came.
class TermSet {
 public:
  void Add(std::string_view term, ContentId id, Members members) {
    const auto [place, is_new] = places_.try_emplace(id, terms_.size());
    if (is_new) {
      text_.append(term).push_back(' ');
      terms_.push_back({text_.size(), 0});
    }
    terms_[place->second].members |= members;
  }
  void Add(std::string_view term) { Add(term, IdOfContent(term), kAllMembers); }

  void MoveTo(std::vector<Passage>& passages, const TimeRange& times, size_t reports,
              bool may_repeat) {
    const auto first = std::ssize(passages);
    size_t start = 0;
    for (const auto& [end, members] : terms_) {
      const std::span own = std::span(passages).subspan(first);
      const auto alike = std::ranges::find(own, members, &Passage::members);
      const bool has_room = own.size() < (may_repeat ? kMostSets : 1);
      Passage& passage = alike != own.end() ? *alike
                         : has_room ? passages.emplace_back(Passage{"", times, 0, reports, 0})
                                    : passages.back();
      passage.members |= members;
      passage.terms.append(text_, start, end - start);
      start = end;
    }
    places_.clear();
    terms_.clear();
    text_.clear();
    if (!may_repeat) return;
    for (Passage& passage : std::span(passages).subspan(first)) {
      passage.hash = std::max<ContentId>(IdOfContent(passage.terms) ^ ~passage.members, 1);
    }
  }

 private:
  struct Term {
    size_t end;  // In `text_`.
    Members members;
  };

  absl::flat_hash_map<ContentId, size_t> places_;
  std::vector<Term> terms_;
  std::string text_;
};

bool HasDigit(std::string_view term) {
  return std::ranges::any_of(term, [](char c) { return c >= '0' && c <= '9'; });
}

// Sorts the terms of reports into passages. Each kind stays apart, as one value that is new each
// time would make all the words new.
class Sorter {
 public:
  // With no `steady`, the first report's terms are taken for those.
  explicit Sorter(std::optional<std::vector<ContentId>>& steady) : steady_(steady) {}

  void Sort(std::span<const ReportRecord* const> reports, std::vector<Passage>& passages) {
    TimeRange times = TimeRange::None();
    const ReportRecord* before = nullptr;
    for (const ReportRecord* report : reports) {
      times.Add({report->time_unix_nanos, report->time_unix_nanos});
      if (before == nullptr || before->messages != report->messages) AddTexts(report->messages);
      if (before == nullptr || before->tags != report->tags) {
        for (const auto& [name, value] : report->tags) tags_.Add(TermOfTag(name, value));
      }
      before = report;
    }
    for (TermSet* terms : {&usual_, &words_, &tags_, &values_}) {
      terms->MoveTo(passages, times, reports.size(), /*may_repeat=*/terms != &values_);
    }
  }

 private:
  void AddTexts(const std::vector<std::string>& messages) {
    const bool is_first = !steady_;
    std::vector<ContentId>& steady = steady_ ? *steady_ : steady_.emplace();
    size_t met = 0;  // Those that this report has come to the front.
    for (size_t next = 0; next < messages.size();) {
      const std::string& text = messages[next];
      Members members = 0;
      while (next < messages.size() && messages[next] == text) {
        members |= messages.size() > 1 ? MemberOf(next) : kAllMembers;
        ++next;
      }
      folded_.Assign(text);
      folded_.ForEachTerm([&](std::string_view term) {
        const ContentId id = IdOfContent(term);
        const size_t at = std::ranges::find(steady, id) - steady.begin();
        if (at == steady.size() && is_first && at < kMostSteadyTerms) steady.push_back(id);
        if (at == steady.size()) return (HasDigit(term) ? values_ : words_).Add(term, id, members);
        usual_.Add(term, id, members);
        if (at >= met) std::swap(steady[at], steady[met++]);
      });
    }
    steady.resize(met);
  }

  std::optional<std::vector<ContentId>>& steady_;
  FoldedText folded_;
  TermSet usual_, words_, values_, tags_;
};

// It reaches a quarter further than it must, so that terms which keep coming seldom cost a write.
TimeRange Widened(TimeRange range, const TimeRange& more) {
  const int64_t ahead = more.last > range.last ? more.last / 4 - range.first / 4 : 0;
  range.Add(more);
  range.last = std::min(range.last, INT64_MAX - ahead) + ahead;
  return range;
}

}  // namespace

bool Passage::TakeIn(const Passage& other) {
  if (hash != other.hash) return false;
  if (hash == 0) {
    const auto [later, earlier] = times.Within(other.times);
    const bool is_far =
        later > earlier &&
        static_cast<uint64_t>(later) - static_cast<uint64_t>(earlier) > kWidestGapNanos;
    if (is_far || reports + other.reports > kReportsInPassage) return false;
    terms += other.terms;
    reports += other.reports;
    members |= other.members;
  }
  times.Add(other.times);
  return true;
}

Passage PassageOfNames(std::string_view names) {
  TermSet terms;
  FoldedText(names).ForEachTerm([&](std::string_view term) { terms.Add(term); });
  std::vector<Passage> passages = {Passage{}};
  terms.MoveTo(passages, {}, 0, /*may_repeat=*/true);
  // No message's passage has this hash, though it may have the same terms.
  passages.back().hash = IdOfContent("\n" + passages.back().terms);
  passages.back().members = 0;
  return std::move(passages.back());
}

std::string TermOfTag(std::string_view name, std::string_view value) {
  return absl::StrCat("t", absl::Hex(TagId(name, value) >> 24));
}

std::vector<std::vector<Passage>> PassageMaker::Make(
    std::span<const std::vector<const ReportRecord*>> groups) {
  std::vector<std::vector<Passage>> made;
  made.reserve(groups.size());
  std::optional<std::vector<ContentId>> steady;
  Sorter sorter(steady);
  for (std::span<const ReportRecord* const> reports : groups) {
    const ContentId pattern = reports.front()->pattern->id;
    std::unique_lock lock(mutex_);
    if (const auto known = steady_.find(pattern); known != steady_.end()) {
      steady = known->second;
    } else {
      steady.reset();
    }
    lock.unlock();

    std::vector<Passage>& passages = made.emplace_back();
    while (!reports.empty()) {
      const auto some = reports.first(std::min(kReportsInPassage, reports.size()));
      sorter.Sort(some, passages);
      reports = reports.subspan(some.size());
    }

    lock.lock();
    if (steady_.size() == kMostPatterns) steady_.clear();
    if (steady) steady_[pattern] = *steady;
  }
  return made;
}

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
