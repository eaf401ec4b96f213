// The values that a Store is given to write. Data that reports share is identified by the hash of
// its content, so any daemon can compute the id, and writing the data twice changes nothing.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "storage/model/time_ranges.h"
#include "treefall/v1/ingest.pb.h"
#include "treefall/v1/upload.pb.h"

namespace treefall {

// Titles, names and messages that appear in lists are shortened to this size.
inline constexpr size_t kMaxListedTextBytes = 1024;

// XXH3-64 of a record's content. It is never 0, because 0 means none.
using ContentId = uint64_t;

ContentId IdOfContent(std::string_view content);

// Convert an issue's id to and from the 16 hex digits that users see.
std::string IssueIdText(uint64_t issue);
uint64_t IssueIdOf(const std::string& hex);

// Encode and decode a list of ids. Each id is eight bytes, big-endian, so that the bytes sort in
// the same order as the hex digits.
inline void AppendId(uint64_t id, std::string& list) {
  for (int shift = 56; shift >= 0; shift -= 8) list.push_back(static_cast<char>(id >> shift));
}

inline std::vector<uint64_t> SplitIds(std::string_view list) {
  std::vector<uint64_t> ids(list.size() / 8);
  for (size_t at = 0; at < 8 * ids.size(); ++at) {
    ids[at / 8] = ids[at / 8] << 8 | static_cast<uint8_t>(list[at]);
  }
  return ids;
}

// An encoded message with its content id. Used directly, it holds a v1::Code without its number.
struct SharedRecord {
  explicit SharedRecord(std::string message);

  std::string encoded;
  ContentId id;
};

struct OriginRecord : SharedRecord {
  explicit OriginRecord(const v1::Origin& origin);

  std::string host;
};

// Copies the names, language and source of `code` into `frame`.
void CopyCodeToFrame(const v1::Code& code, v1::Frame& frame);
// Clears those fields again.
void ClearCodeFromFrame(v1::Frame& frame);

// An encoded v1::Frame. A frame that has a code and no `remapping` omits its names and source,
// which the code has.
struct FrameRecord : SharedRecord {
  FrameRecord(const v1::Frame& frame, std::shared_ptr<const SharedRecord> frame_code);

  std::shared_ptr<const SharedRecord> code;
};

// A stack, as a path of nodes. A node is (outer node, frame), so its id identifies the whole path
// down to it.
class StackRecord {
 public:
  struct Node {
    ContentId id;
    ContentId outer;
    std::shared_ptr<const FrameRecord> frame;
  };

  // Adds a new innermost frame.
  void Append(std::shared_ptr<const FrameRecord> frame);

  // Outermost first.
  const std::vector<Node>& nodes() const { return nodes_; }
  // The innermost node's id, or 0 for an empty stack.
  ContentId id() const { return nodes_.empty() ? 0 : nodes_.back().id; }

 private:
  std::vector<Node> nodes_;
};

// The part of an issue's key that a printed traceback would show. It lets a bug that arrives from
// several sources become one issue: see ChooseAutomaticMerge.
struct SecondaryKey {
  uint64_t hash = 0;         // 0 if the issue has no secondary key.
  int64_t source_level = 0;  // How the report arrived: from the agent, in a log, and so on.
  uint64_t detail = 0;       // A hash of what only some sources know, or 0.
};

// A pattern's membership of one issue.
struct IssueRecord {
  uint64_t id = 0;
  std::string key;  // An encoded v1::IssueKey.
  // The pattern's leaves that are in the issue, as indexes into Report.exceptions. Never empty.
  std::vector<uint32_t> leaves;
  // The type and location of the first leaf, shortened for lists.
  std::string type;
  std::string file;
  std::string function;
  std::optional<int32_t> line;
  SecondaryKey secondary_key;
  // The ids that the same leaves have under earlier rules, nearest first: without the project's
  // libraries, and under version 1 of the keys. A new issue takes over the first that exists.
  std::vector<uint64_t> earlier_ids;
  // The issue that a user split, if this issue is one of the new parts. Otherwise 0.
  uint64_t split_from = 0;
};

// The parts of a report that stay the same when a failure repeats in one deployment: everything
// except the time, host, messages, locals, tags and task names. Reports are counted by pattern, and
// belong to their pattern's issues.
struct PatternRecord {
  ContentId id = 0;
  std::string release;
  std::string environment;
  v1::Level level = v1::LEVEL_ERROR;
  std::string service;  // The report's tag "service". Each service has its own order of releases.
  // A packed v1::Report, with the fingerprint, and each exception's type, links and stack's index.
  std::string outline;
  // In the order of Report.stacks.
  std::vector<StackRecord> stacks;
  // Each issue once, in the order of the leaves.
  std::vector<IssueRecord> issues;
  // The pattern's types, files and functions, one on each line, for searching.
  std::string names;
  // The ReleaseUploads::version with which the frames were remapped.
  int64_t uploads = 0;
  // The distinct build ids of the frames that arrived without a line number.
  std::vector<std::string> builds;
  // Source texts that the frames refer to but that no sender sent.
  std::vector<std::shared_ptr<const v1::Source>> sources;
  // Its analysis failed, so its stacks and issues are provisional until it is analysed again.
  bool is_postponed = false;
};

// Returns the id of each of the pattern's stacks, encoded by AppendId.
std::string StackIds(const PatternRecord& pattern);

// One message shape that a report has in one issue.
struct ShapeRecord {
  uint32_t leaf = 0;  // The first of IssueRecord::leaves.
  std::string shape;
  std::string message;    // Shortened for lists.
  bool is_first = false;  // Whether the message is that of `leaf`, not of a later leaf.
};

// With this limit on Report.repeats, it would take nine billion reports to overflow a total.
inline constexpr int64_t kMaxRepeats = 1'000'000'000;

struct ReportRecord {
  // What the report adds to every total.
  int64_t count() const { return 1 + repeats; }
  TimeRange seen() const {
    return {repeats > 0 ? first_unix_nanos : time_unix_nanos, time_unix_nanos};
  }

  std::string id;  // 16 bytes.
  // The time at which it is listed and counted. If it has repeats, this is the time of the last.
  int64_t time_unix_nanos = 0;
  int64_t received_unix_nanos = 0;
  // The title, shortened for lists.
  std::string type;
  std::string message;
  std::shared_ptr<const OriginRecord> origin;
  std::shared_ptr<const PatternRecord> pattern;
  // Each shape appears once for each issue. The first shape has the title's message.
  std::vector<ShapeRecord> shapes;
  // The searchable text: each exception's message, and each tag's name and value.
  std::vector<std::string> messages;
  std::vector<std::pair<std::string, std::string>> tags;
  // The codes that the frames of the report's trail refer to.
  std::vector<std::shared_ptr<const SharedRecord>> codes;
  // The rest of the report. See report_body.h.
  std::string body;
  // Report.repeats and, if that is above 0, the report's own time.
  int64_t repeats = 0;
  int64_t first_unix_nanos = 0;
  // If this names a pattern that has a stored report, the report is not kept: it is counted there
  // as if retention had removed it. That pattern must have the same service, release, environment,
  // level, issues and leaves as `pattern`.
  ContentId counted_under = 0;
};

// The approximate disk size of a report's row and indexes, without its message and body.
inline constexpr int64_t kReportOverheadBytes = 128;

inline int64_t StoredSize(const ReportRecord& report) {
  return kReportOverheadBytes + std::ssize(report.message) + std::ssize(report.body);
}

ContentId TagId(std::string_view name, std::string_view value);

// The data that one request adds to one project.
struct WriteBatch {
  std::string project;
  std::vector<const v1::Source*> sources;
  std::vector<const v1::Loss*> losses;
  std::vector<ReportRecord> reports;
};

// The uploaded files of one release.
struct ReleaseUploads {
  // Starts at 0, and rises with each change to these files or to the project's debug files.
  int64_t version = 0;
  std::vector<v1::UploadedFile> files;
};

struct DebugFile {
  std::string build_id;
  bool has_dwarf = false;
  v1::UploadedFile file;
};

// Why stored patterns are replaced.
enum class ReprocessCause {
  // A stored pattern is skipped if its `uploads` is already as high. If its stacks are unchanged it
  // keeps its issues, whose keys may be of an earlier version. Neither applies if it is postponed.
  kUpload,
  // The project's grouping rules changed. A pattern is replaced if its stacks or its issues differ.
  kRules,
};

// A pattern that was read back for reprocessing: PatternRecord::outline with its stacks.
struct StoredPattern {
  struct Membership {
    // The IssueRecord::id that the leaves were stored with, which is the hash of their key. Users
    // may see another id, after a merge or if that key took over an earlier issue.
    uint64_t issue = 0;
    uint64_t root = 0;  // The id that users see.
    std::vector<uint32_t> leaves;
  };

  ContentId id = 0;
  v1::Report outline;
  std::string service;
  std::vector<Membership> issues;
  uint64_t reports = 0;  // Those that are still stored.
};

// Whether `pattern` has exactly these issues, with the same leaves.
bool HasIssues(const PatternRecord& pattern, const std::vector<StoredPattern::Membership>& issues);

// What replacing a stored pattern does to it.
enum class Replacement {
  kNothing,
  kState,     // Only its `uploads` and `is_postponed` change.
  kContents,  // Its stacks and issues change too.
};

// The parts of a stored pattern that decide how it is replaced.
struct ReplacedPattern {
  int64_t uploads = 0;
  bool is_postponed = false;
  bool has_same_stacks = false;
  std::vector<StoredPattern::Membership> issues;
};

Replacement ChooseReplacement(const ReplacedPattern& stored, const PatternRecord& pattern,
                              ReprocessCause cause);

// Some of one pattern's stored reports, oldest first. Each has its id, its time and the fields of
// its body (see report_body.h), such as its messages and tags.
struct StoredReportPage {
  std::vector<v1::Report> reports;
  std::string next_page;  // Empty on the last page.
};

// A stored report's id, and the pattern that it moves to.
struct ReportMove {
  std::string id;
  std::shared_ptr<const PatternRecord> pattern;
};

// Fills in the shapes, messages and tags of a record that already has its pattern.
using ReportDescriber = void (*)(const v1::Report& report, ReportRecord& record);

}  // namespace treefall
