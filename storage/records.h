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

namespace treefall {

// XXH3-64 of a record's content. It is never 0, which stands for none.
using ContentId = uint64_t;

ContentId IdOfContent(std::string_view content);

// An encoded v1::Code without its number, or an encoded v1::Origin.
struct SharedRecord {
  explicit SharedRecord(std::string message);

  std::string encoded;
  ContentId id;
};

// An encoded v1::Frame. One that has a code leaves its names and source to that.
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

// Where a leaf was raised, as a list shows it.
struct Site {
  std::string file;
  std::string function;
  std::optional<int32_t> line;
};

// A report's place in one issue, with what the issue shows while this is its newest report.
struct Occurrence {
  uint64_t issue = 0;
  int key_version = 0;
  std::string type;
  std::string message;
  std::shared_ptr<const Site> site;  // Null for a leaf with no frames.
};

struct ReportRecord {
  std::string id;  // 16 bytes.
  int64_t time_unix_nanos = 0;
  int64_t received_unix_nanos = 0;
  // The title, short enough for a list.
  std::string type;
  std::string message;
  std::shared_ptr<const SharedRecord> origin;
  // In the order of Report.stacks.
  std::vector<std::shared_ptr<const StackRecord>> stacks;
  // Each issue once, in the order of the leaves.
  std::vector<Occurrence> issues;
  // All else: see report_body.h.
  std::string body;
};

// What one request adds to one project.
struct WriteBatch {
  std::string project;
  std::vector<const v1::Source*> sources;
  std::vector<const v1::Loss*> losses;
  std::vector<ReportRecord> reports;
};

// An issue's id as users see it: 16 hex digits.
std::string IssueIdText(uint64_t issue);

}  // namespace treefall
