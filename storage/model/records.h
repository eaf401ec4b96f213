// What a Store is given to keep. Whatever reports share is named by the hash of its content, so any
// daemon can name it without asking, and writing it twice changes nothing.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "treefall/v1/ingest.pb.h"
#include "treefall/v1/upload.pb.h"

namespace treefall {

// The longest title, name or message that a record keeps for lists.
inline constexpr size_t kListedTextBytes = 1024;

// XXH3-64 of a record's content. It is never 0, which stands for none.
using ContentId = uint64_t;

ContentId IdOfContent(std::string_view content);

// An encoded v1::Code without its number, or the base of another record.
struct SharedRecord {
  explicit SharedRecord(std::string message);

  std::string encoded;
  ContentId id;
};

struct OriginRecord : SharedRecord {
  explicit OriginRecord(const v1::Origin& origin);

  std::string host;
};

// Gives `frame` the names, language and source of its code.
void NameFrame(const v1::Code& code, v1::Frame& frame);
// Takes them off again.
void UnnameFrame(v1::Frame& frame);

// An encoded v1::Frame. One that has a code and no `remapping` leaves its names and source to that.
struct FrameRecord : SharedRecord {
  FrameRecord(const v1::Frame& frame, std::shared_ptr<const SharedRecord> its_code);

  std::shared_ptr<const SharedRecord> code;
};

// A path of nodes. A node is (outer node, frame), so its id stands for the whole path down to it.
class StackRecord {
 public:
  struct Node {
    ContentId id;
    ContentId outer;
    std::shared_ptr<const FrameRecord> frame;
  };

  // Adds a frame inside those that it has.
  void Append(std::shared_ptr<const FrameRecord> frame);

  // Outermost first.
  const std::vector<Node>& nodes() const { return nodes_; }
  // The innermost node's, or 0 for an empty stack.
  ContentId id() const { return nodes_.empty() ? 0 : nodes_.back().id; }

 private:
  std::vector<Node> nodes_;
};

// What a printed traceback would show of an issue's key. It lets one bug that arrives from several
// sources become one issue: see ChooseAutomaticMerge.
struct SecondaryKey {
  uint64_t hash = 0;    // 0 if the issue has no secondary key.
  int64_t source = 0;   // How the report arrived, such as from the agent or in a log.
  uint64_t detail = 0;  // A hash of what only some sources know, or 0.
};

// A pattern's place in one issue.
struct IssueRecord {
  uint64_t id = 0;
  std::string key;  // An encoded v1::IssueKey.
  // Those that are in it, as indexes into Report.exceptions. Never empty.
  std::vector<uint32_t> leaves;
  // Of the first of them, short enough for a list.
  std::string type;
  std::string file;
  std::string function;
  std::optional<int32_t> line;
  SecondaryKey kin;
};

// What stays the same when a failure repeats in one deployment: all but its time, host, messages,
// locals, tags and task names. Reports are counted by pattern, and are in their pattern's issues.
struct PatternRecord {
  ContentId id = 0;
  std::string release;
  std::string environment;
  v1::Level level = v1::LEVEL_ERROR;
  // A packed v1::Report, with the fingerprint, and each exception's type, links and stack's index.
  std::string outline;
  // In the order of Report.stacks.
  std::vector<StackRecord> stacks;
  // Each issue once, in the order of the leaves.
  std::vector<IssueRecord> issues;
  // Its types, files and functions, a line each.
  std::string names;
  // The version of its release's uploads that its frames were remapped with.
  int64_t uploads = 0;
  // The build ids of its frames that came with no line, each once.
  std::vector<std::string> builds;
  // Texts that its frames name, and that no sender sent.
  std::vector<std::shared_ptr<const v1::Source>> sources;
};

// The id of each of its stacks, as id_list.h has them.
std::string StackIds(const PatternRecord& pattern);

// One shape of message that a report has in one issue.
struct ShapeRecord {
  uint32_t leaf = 0;  // The first of IssueRecord::leaves.
  std::string shape;
  std::string message;    // Short enough for a list.
  bool is_first = false;  // It is that leaf's own.
};

struct ReportRecord {
  std::string id;  // 16 bytes.
  int64_t time_unix_nanos = 0;
  int64_t received_unix_nanos = 0;
  // The title, short enough for a list.
  std::string type;
  std::string message;
  std::shared_ptr<const OriginRecord> origin;
  std::shared_ptr<const PatternRecord> pattern;
  // Each shape once an issue. The first has the title's message.
  std::vector<ShapeRecord> shapes;
  // For queries to find it by: the message of each exception, and each tag's name and value.
  std::vector<std::string> messages;
  std::vector<std::pair<std::string, std::string>> tags;
  // Those that the frames of its trail name.
  std::vector<std::shared_ptr<const SharedRecord>> codes;
  // All else: see report_body.h.
  std::string body;
};

// About what a report takes on disk beside its message and its body, indexes included.
inline constexpr int64_t kRowBytes = 128;

inline int64_t WeightOf(const ReportRecord& report) {
  return kRowBytes + std::ssize(report.message) + std::ssize(report.body);
}

ContentId TagId(std::string_view name, std::string_view value);

// What one request adds to one project.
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

// PatternRecord::outline, with its stacks.
struct StoredPattern {
  ContentId id = 0;
  v1::Report outline;
};

// Convert an issue's id to and from the 16 hex digits that users see.
std::string IssueIdText(uint64_t issue);
uint64_t IssueIdOf(const std::string& hex);

// 64-bit ids as bytes: eight bytes each, big-endian, so that they sort as their hex digits do.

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

}  // namespace treefall
