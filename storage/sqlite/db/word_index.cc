#include "storage/sqlite/db/word_index.h"

#include <algorithm>
#include <optional>

#include "absl/container/flat_hash_set.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/model/report_body.h"
#include "storage/model/report_filter.h"
#include "storage/model/time_ranges.h"

namespace treefall::sqlite {
namespace {

// Each hit makes a search read about this many reports.
constexpr size_t kMaxReportsPerDocument = 256;
// A search also reads the reports in a gap, so a backlog must not share a document with new
// reports.
constexpr uint64_t kMaxGapNanos = 60 * kSecondNanos;
constexpr size_t kMaxCommonTerms = 128;
// Terms from different exceptions go into separate documents, up to this many.
constexpr size_t kMaxDocumentsPerTermSet = 16;
constexpr size_t kMaxCachedPatterns = 30'000;

// Distinct terms, in insertion order.
class TermSet {
 public:
  void Add(std::string_view term, ContentId id, ExceptionMask mask) {
    const auto [entry, is_new] = index_of_id_.try_emplace(id, terms_.size());
    if (is_new) {
      text_.append(term).push_back(' ');
      terms_.push_back({text_.size(), 0});
    }
    terms_[entry->second].mask |= mask;
  }
  void Add(std::string_view term) { Add(term, IdOfContent(term), kAllExceptions); }

  void MoveTo(std::vector<IndexDocument>& documents, const TimeRange& times, size_t reports,
              bool may_repeat) {
    const auto first = std::ssize(documents);
    size_t start = 0;
    for (const auto& [end, mask] : terms_) {
      const std::span added = std::span(documents).subspan(first);
      const auto same_mask = std::ranges::find(added, mask, &IndexDocument::mask);
      const bool may_add = added.size() < (may_repeat ? kMaxDocumentsPerTermSet : 1);
      IndexDocument& document =
          same_mask != added.end() ? *same_mask
          : may_add                ? documents.emplace_back(IndexDocument{"", times, 0, reports, 0})
                                   : documents.back();
      document.mask |= mask;
      document.terms.append(text_, start, end - start);
      start = end;
    }
    index_of_id_.clear();
    terms_.clear();
    text_.clear();
    if (!may_repeat) return;
    for (IndexDocument& document : std::span(documents).subspan(first)) {
      document.hash = std::max<ContentId>(IdOfContent(document.terms) ^ ~document.mask, 1);
    }
  }

 private:
  struct Term {
    size_t end;  // An offset in `text_`.
    ExceptionMask mask;
  };

  absl::flat_hash_map<ContentId, size_t> index_of_id_;
  std::vector<Term> terms_;
  std::string text_;
};

// The term may collide with a real word, which only makes a search read a few more reports.
std::string TermOfTag(std::string_view name, std::string_view value) {
  return absl::StrCat("t", absl::Hex(TagId(name, value) >> 24));
}

bool HasDigit(std::string_view term) {
  return std::ranges::any_of(term, [](char c) { return c >= '0' && c <= '9'; });
}

// Splits the terms of reports into four kinds: those common to all the pattern's reports, other
// words, values with digits, and tags. Each kind gets its own documents. Otherwise one value that
// changes every time would make every document new.
class TermClassifier {
 public:
  // If `common` is unset, it is initialized with the first report's terms.
  explicit TermClassifier(std::optional<std::vector<ContentId>>& common) : common_(common) {}

  void Classify(std::span<const ReportRecord* const> reports,
                std::vector<IndexDocument>& documents) {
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
    for (TermSet* terms : {&common_terms_, &words_, &tags_, &values_}) {
      terms->MoveTo(documents, times, reports.size(), /*may_repeat=*/terms != &values_);
    }
  }

 private:
  void AddTexts(const std::vector<std::string>& messages) {
    const bool is_first = !common_;
    std::vector<ContentId>& common = common_ ? *common_ : common_.emplace();
    size_t found = 0;  // The common terms that this report has are moved to the front.
    for (size_t next = 0; next < messages.size();) {
      const std::string& text = messages[next];
      ExceptionMask mask = 0;
      while (next < messages.size() && messages[next] == text) {
        mask |= messages.size() > 1 ? ExceptionBit(next) : kAllExceptions;
        ++next;
      }
      folded_.Assign(text);
      folded_.ForEachTerm([&](std::string_view term) {
        const ContentId id = IdOfContent(term);
        const size_t at = std::ranges::find(common, id) - common.begin();
        if (at == common.size() && is_first && at < kMaxCommonTerms) common.push_back(id);
        if (at == common.size()) return (HasDigit(term) ? values_ : words_).Add(term, id, mask);
        common_terms_.Add(term, id, mask);
        if (at >= found) std::swap(common[at], common[found++]);
      });
    }
    common.resize(found);
  }

  std::optional<std::vector<ContentId>>& common_;
  FoldedText folded_;
  TermSet common_terms_, words_, values_, tags_;
};

// Extends the range a quarter further than needed, so that recurring terms seldom cause a write.
TimeRange ExtendRange(TimeRange range, const TimeRange& more) {
  const int64_t ahead = more.last > range.last ? more.last / 4 - range.first / 4 : 0;
  range.Add(more);
  range.last = std::min(range.last, INT64_MAX - ahead) + ahead;
  return range;
}

}  // namespace

bool IndexDocument::TryMerge(const IndexDocument& other) {
  if (hash != other.hash) return false;
  if (hash == 0) {
    const auto [later, earlier] = times.Intersection(other.times);
    const bool is_far =
        later > earlier &&
        static_cast<uint64_t>(later) - static_cast<uint64_t>(earlier) > kMaxGapNanos;
    if (is_far || reports + other.reports > kMaxReportsPerDocument) return false;
    terms += other.terms;
    reports += other.reports;
    mask |= other.mask;
  }
  times.Add(other.times);
  return true;
}

IndexDocument DocumentOfNames(std::string_view names) {
  TermSet terms;
  FoldedText(names).ForEachTerm([&](std::string_view term) { terms.Add(term); });
  std::vector<IndexDocument> documents = {IndexDocument{}};
  terms.MoveTo(documents, {}, 0, /*may_repeat=*/true);
  // The prefix keeps this hash distinct from that of a message with the same terms.
  documents.back().hash = IdOfContent("\n" + documents.back().terms);
  documents.back().mask = 0;
  return std::move(documents.back());
}

std::vector<std::vector<IndexDocument>> DocumentBuilder::Build(
    std::span<const std::vector<const ReportRecord*>> groups) {
  std::vector<std::vector<IndexDocument>> built;
  built.reserve(groups.size());
  std::optional<std::vector<ContentId>> common;
  TermClassifier classifier(common);
  for (std::span<const ReportRecord* const> reports : groups) {
    const ContentId pattern = reports.front()->pattern->id;
    std::unique_lock lock(mutex_);
    if (const auto known = common_.find(pattern); known != common_.end()) {
      common = known->second;
    } else {
      common.reset();
    }
    lock.unlock();

    std::vector<IndexDocument>& documents = built.emplace_back();
    while (!reports.empty()) {
      const auto batch = reports.first(std::min(kMaxReportsPerDocument, reports.size()));
      classifier.Classify(batch, documents);
      reports = reports.subspan(batch.size());
    }

    lock.lock();
    if (common_.size() == kMaxCachedPatterns) common_.clear();
    if (common) common_[pattern] = *common;
  }
  return built;
}

absl::Status DocumentWriter::Add(int64_t pattern, const IndexDocument& document) {
  if (document.terms.empty()) return absl::OkStatus();
  const auto [first, last] = document.times;
  Value hash;
  if (document.hash != 0) {
    hash = Signed(document.hash);
    int64_t number = 0;
    TimeRange known;
    TREEFALL_TRY(connection_.ForEach(
        "SELECT number, first_seen, last_seen FROM passages WHERE pattern = ? AND hash = ?",
        {pattern, hash}, [&](const Row& row) {
          number = row.Integer(0);
          known = {row.Integer(1), row.Integer(2)};
        }));
    if (number != 0) {
      if (known.Covers(document.times)) return absl::OkStatus();
      known = ExtendRange(known, document.times);
      return connection_.Run("UPDATE passages SET first_seen = ?, last_seen = ? WHERE number = ?",
                             {known.first, known.last, number});
    }
  }
  TREEFALL_TRY(
      connection_.Run("INSERT INTO passages (pattern, first_seen, last_seen, hash, terms, members)"
                      " VALUES (?, ?, ?, ?, ?, ?)",
                      {pattern, first, last, hash, Pack(document.terms), Signed(document.mask)}));
  pending_.emplace_back(connection_.LastInsertedRow(), document.terms);
  return absl::OkStatus();
}

absl::Status DocumentWriter::Finish() {
  for (const auto& [number, terms] : pending_) {
    TREEFALL_TRY(
        connection_.Run("INSERT INTO words (rowid, terms) VALUES (?, ?)", {number, Text{terms}}));
  }
  return absl::OkStatus();
}

absl::StatusOr<bool> RemoveUnusedDocuments(Connection& connection, int64_t first, int64_t last) {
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

absl::StatusOr<bool> CompactWords(Connection& connection, int64_t pages, bool is_start) {
  const int64_t before = connection.TotalChanges();
  // A negative number makes FTS5 start merging all segments, and a positive one continues the
  // merge.
  TREEFALL_TRY(connection.Run("INSERT INTO words (words, rank) VALUES ('merge', ?)",
                              {is_start ? -pages : pages}));
  return connection.TotalChanges() - before >= 2;
}

FoldedText::Probe ProbeForTag(std::string_view name, std::string_view value) {
  return {TermOfTag(name, value), /*prefix=*/false};
}

absl::StatusOr<PostingList> PostingList::Find(Connection& connection,
                                              const FoldedText::Probe& probe) {
  // A term contains no quotes or other punctuation, so FTS5 parses it as one string.
  const std::string match = absl::StrCat("\"", probe.term, probe.prefix ? "\"*" : "\"");
  PostingList postings;
  postings.probe_ = probe;
  TREEFALL_TRY(connection.ForEach(
      "SELECT pattern, first_seen, last_seen, members FROM words"
      " CROSS JOIN passages ON number = words.rowid WHERE words MATCH ?",
      {Text{match}}, [&](const Row& row) {
        postings.by_pattern_[row.Integer(0)].push_back(
            {{row.Integer(1), row.Integer(2)}, static_cast<ExceptionMask>(row.Integer(3))});
      }));
  return postings;
}

SearchHits PostingList::AllHits() const {
  SearchHits hits;
  for (const auto& [pattern, postings] : by_pattern_) {
    TimeRanges& ranges = hits[pattern];
    for (const Posting& posting : postings) ranges.push_back(posting.times);
    Normalize(ranges);
  }
  return hits;
}

TimeRanges PostingList::HitsInExceptions(int64_t pattern, const v1::Report& outline,
                                         std::span<const uint32_t> exceptions) const {
  const auto found = by_pattern_.find(pattern);
  if (found == by_pattern_.end()) return {};
  ExceptionMask mask = 0;
  absl::flat_hash_set<std::string> types;
  for (const uint32_t exception : exceptions) {
    mask |= ExceptionBit(exception);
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
  for (const Posting& posting : found->second) {
    if ((posting.mask & mask) != 0) ranges.push_back(posting.times);
  }
  Normalize(ranges);
  return ranges;
}

}  // namespace treefall::sqlite
