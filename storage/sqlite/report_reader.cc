#include "storage/sqlite/report_reader.h"

#include <algorithm>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "storage/packing.h"
#include "storage/report_body.h"
#include "storage/sqlite/id_list.h"
#include "storage/status_macros.h"

namespace treefall::sqlite {
namespace {

absl::Status Damaged(const char* what) {
  return absl::DataLossError(
      absl::StrCat("a stored ", what, " is damaged or missing; restore the store from a backup"));
}

// 0, which no row has, for a project that does not exist.
absl::StatusOr<int64_t> ProjectNumber(Connection& connection, std::string_view name) {
  TREEFALL_ASSIGN(const std::optional<int64_t> number,
                  connection.Integer("SELECT number FROM projects WHERE name = ?", {Text{name}}));
  return number.value_or(0);
}

// Puts one report together, and reads each row that its stacks share once.
class ReportReader {
 public:
  ReportReader(Connection& connection, int64_t project)
      : connection_(connection), project_(project) {}

  absl::StatusOr<StoredReport> Read(int64_t arrival) && {
    TREEFALL_TRY(connection_.ForEach(
        "SELECT id, time, received, origin, type, message, issues, stacks, body FROM reports"
        " WHERE arrival = ?",
        {arrival}, [this](const Row& row) { return ReadRow(row); }));
    if (stored_.report.id().empty()) return Damaged("report");
    return std::move(stored_);
  }

 private:
  struct Link {
    ContentId outer = 0;
    ContentId frame = 0;
  };

  absl::Status ReadRow(const Row& row) {
    v1::Report& report = stored_.report;
    TREEFALL_TRY(UnpackBody(row.Bytes(8), row.Bytes(4), row.Bytes(5), report));
    report.set_id(row.String(0));
    report.set_time_unix_nanos(row.Integer(1));
    report.set_received_unix_nanos(row.Integer(2));
    for (const uint64_t issue : SplitIds(row.Bytes(6))) report.add_issues(IssueIdText(issue));
    for (const ContentId stack : SplitIds(row.Bytes(7))) {
      TREEFALL_TRY(ReadStack(stack, *report.add_stacks()));
    }
    return ReadMessage("origin", "SELECT message FROM origins WHERE project = ? AND id = ?",
                       row.Integer(3), *report.mutable_origin());
  }

  absl::Status ReadStack(ContentId node, v1::Stack& stack) {
    while (node != 0) {
      TREEFALL_ASSIGN(const Link link, ReadNode(node));
      // A path that is longer than the nodes seen so far has gone round in a circle.
      if (link.frame == 0 || std::ssize(nodes_) <= stack.frames_size()) return Damaged("stack");
      TREEFALL_TRY(ReadFrame(link.frame, *stack.add_frames()));
      node = link.outer;
    }
    std::reverse(stack.mutable_frames()->pointer_begin(), stack.mutable_frames()->pointer_end());
    return absl::OkStatus();
  }

  absl::StatusOr<Link> ReadNode(ContentId id) {
    const auto [found, is_new] = nodes_.try_emplace(id);
    Link& link = found->second;
    if (!is_new) return link;
    TREEFALL_TRY(
        connection_.ForEach("SELECT outer_node, frame FROM nodes WHERE project = ? AND id = ?",
                            {project_, Signed(id)}, [&](const Row& row) {
                              link.outer = row.Integer(0);
                              link.frame = row.Integer(1);
                              return absl::OkStatus();
                            }));
    return link;
  }

  absl::Status ReadFrame(ContentId id, v1::Frame& frame) {
    if (const auto [first, is_new] = frames_.try_emplace(id, &frame); !is_new) {
      frame = *first->second;
      return absl::OkStatus();
    }
    TREEFALL_TRY(
        ReadMessage("frame", "SELECT message FROM frames WHERE project = ? AND id = ?", id, frame));
    if (frame.code() == 0 || stored_.codes.contains(frame.code())) return absl::OkStatus();
    return ReadMessage("code", "SELECT message FROM codes WHERE project = ? AND id = ?",
                       frame.code(), stored_.codes[frame.code()]);
  }

  absl::Status ReadMessage(const char* what, Sql sql, ContentId id,
                           google::protobuf::MessageLite& message) {
    bool parsed = false;
    TREEFALL_TRY(connection_.ForEach(sql, {project_, Signed(id)}, [&](const Row& row) {
      parsed = message.ParseFromString(row.String(0));
      return absl::OkStatus();
    }));
    return parsed ? absl::OkStatus() : Damaged(what);
  }

  Connection& connection_;
  const int64_t project_;
  StoredReport stored_;
  absl::flat_hash_map<ContentId, Link> nodes_;
  absl::flat_hash_map<ContentId, const v1::Frame*> frames_;  // Into `stored_`.
};

}  // namespace

absl::StatusOr<StoredReport> GetReport(Connection& connection, const IdMatch& match) {
  constexpr Sql kOfReport = "SELECT arrival FROM reports WHERE project = ? AND id = ?";
  constexpr Sql kOfIssue =
      "SELECT report FROM occurrences"
      " WHERE issue = (SELECT number FROM issues WHERE project = ? AND id = ?)"
      " ORDER BY time DESC, report DESC LIMIT 1";
  TREEFALL_ASSIGN(const int64_t project, ProjectNumber(connection, match.project));
  TREEFALL_ASSIGN(const std::optional<int64_t> arrival,
                  connection.Integer(match.kind == IdMatch::Kind::kReport ? kOfReport : kOfIssue,
                                     {project, absl::HexStringToBytes(match.id)}));
  if (!arrival) return absl::NotFoundError(absl::StrCat("no report is stored for ", match.id));
  TREEFALL_ASSIGN(StoredReport stored, ReportReader(connection, project).Read(*arrival));
  stored.report.set_project(match.project);
  return stored;
}

absl::StatusOr<std::vector<std::string>> MissingSources(Connection& connection,
                                                        std::string_view project,
                                                        const std::vector<std::string>& hashes) {
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, project));
  std::vector<std::string> missing;
  for (const std::string& hash : hashes) {
    TREEFALL_ASSIGN(
        const std::optional<int64_t> found,
        connection.Integer("SELECT 1 FROM sources WHERE project = ? AND hash = ?", {number, hash}));
    if (!found) missing.push_back(hash);
  }
  return missing;
}

absl::StatusOr<std::vector<v1::Source>> GetSources(Connection& connection, std::string_view project,
                                                   const std::vector<std::string>& hashes) {
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, project));
  std::vector<v1::Source> sources;
  const auto add = [&](const Row& row) -> absl::Status {
    TREEFALL_ASSIGN(const std::string message, Unpack(row.Bytes(0)));
    return sources.emplace_back().ParseFromString(message) ? absl::OkStatus() : Damaged("source");
  };
  for (const std::string& hash : hashes) {
    TREEFALL_TRY(connection.ForEach("SELECT packed FROM sources WHERE project = ? AND hash = ?",
                                    {number, hash}, add));
  }
  return sources;
}

}  // namespace treefall::sqlite
