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

// A set of a report's exceptions, with a bit for each. Indexes that differ by 64 share a bit.
using ExceptionMask = uint64_t;
inline constexpr ExceptionMask kAllExceptions = ~ExceptionMask{0};
inline ExceptionMask ExceptionBit(size_t exception) { return ExceptionMask{1} << (exception % 64); }

struct IndexDocument {
  // Merges `other` into this document if they are compatible. Returns whether it did.
  bool TryMerge(const IndexDocument& other);

  std::string terms;  // Separated by spaces.
  TimeRange times;
  ContentId hash = 0;  // Nonzero only if the terms are likely to recur together.
  size_t reports = 0;
  // The exceptions whose messages contained the terms. With this, a search rules out the issues of
  // an exception group's other members without reading a report.
  ExceptionMask mask = kAllExceptions;
};

// Returns the document of a pattern's types, files and functions, which all its reports share.
IndexDocument DocumentOfNames(std::string_view names);

// Builds documents from reports. It remembers the terms that every report of a pattern has
// contained, and gives them a separate document. Otherwise a search for such a term, like the
// status 503, would read a document for each new value that appeared beside it. This memory affects
// only speed, never results. Thread-safe.
class DocumentBuilder {
 public:
  // Returns the documents for each group. All the reports of a group must have the same pattern.
  std::vector<std::vector<IndexDocument>> Build(
      std::span<const std::vector<const ReportRecord*>> groups);

 private:
  std::mutex mutex_;
  absl::flat_hash_map<ContentId, std::vector<ContentId>> common_;
};

// Writes documents within one transaction. The documents must outlive the writer.
class DocumentWriter {
 public:
  explicit DocumentWriter(Connection& connection) : connection_(connection) {}

  absl::Status Add(int64_t pattern, const IndexDocument& document);
  // Inserts the terms into FTS5, which is far faster with no other statement between the inserts.
  absl::Status Finish();

 private:
  Connection& connection_;
  std::vector<std::pair<int64_t, std::string_view>> pending_;
};

// Removes the documents numbered `first` to `last` that have no report left. Returns whether it
// removed any.
absl::StatusOr<bool> RemoveUnusedDocuments(Connection& connection, int64_t first, int64_t last);

// Does one step of reclaiming the space of removed documents. Returns whether more remains.
absl::StatusOr<bool> CompactWords(Connection& connection, int64_t pages, bool is_start);

// Returns what to look up to find the reports that have this tag.
FoldedText::Probe ProbeForTag(std::string_view name, std::string_view value);

// The time ranges in which reports may match, by pattern number.
using SearchHits = absl::flat_hash_map<int64_t, TimeRanges>;

// The documents that contain one term.
class PostingList {
 public:
  static absl::StatusOr<PostingList> Find(Connection& connection, const FoldedText::Probe& probe);

  SearchHits AllHits() const;
  // Returns the times at which the type or message of one of `exceptions` may have had the term.
  TimeRanges HitsInExceptions(int64_t pattern, const v1::Report& outline,
                              std::span<const uint32_t> exceptions) const;

 private:
  struct Posting {
    TimeRange times;
    ExceptionMask mask;
  };

  FoldedText::Probe probe_;
  absl::flat_hash_map<int64_t, std::vector<Posting>> by_pattern_;
};

}  // namespace treefall::sqlite
