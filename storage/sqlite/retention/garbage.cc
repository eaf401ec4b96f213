// Removes the shared rows and index documents that are no longer needed.
#include "storage/sqlite/retention/steps.h"

#include <ranges>

#include "absl/cleanup/cleanup.h"
#include "storage/model/records.h"
#include "storage/model/report_body.h"
#include "storage/model/retention.h"
#include "storage/sqlite/db/word_index.h"

namespace treefall::sqlite {
namespace {

constexpr int64_t kRowsPerStep = 2000;
constexpr int64_t kSourceBytesPerStep = 8 << 20;
constexpr int64_t kIndexPagesPerStep = 256;

using ContentIdSet = absl::flat_hash_set<ContentId>;

struct Garbage {
  struct Source {
    std::string hash;
    uint64_t bytes;
  };

  std::vector<int64_t> nodes, frames, codes, origins;
  std::vector<Source> sources;
};

// Marks every row that a project's patterns and uploads refer to, and lists the rest as garbage.
class GarbageFinder {
 public:
  GarbageFinder(Connection& connection, int64_t project)
      : connection_(connection), project_(project) {}

  absl::StatusOr<Garbage> Find() && {
    TREEFALL_TRY(MarkStacks());
    TREEFALL_TRY(Partition("SELECT id, frame FROM nodes WHERE project = ?", nodes_, garbage_.nodes,
                           [&](const Row& row) {
                             frames_.insert(row.Integer(1));
                             return absl::OkStatus();
                           }));
    TREEFALL_TRY(MarkFrames());
    TREEFALL_TRY(MarkCodes());
    TREEFALL_TRY(MarkSources());
    TREEFALL_TRY(MarkOrigins());
    return std::move(garbage_);
  }

 private:
  template <typename Function>
  absl::Status ForEachRow(Sql sql, Function visit) {
    return connection_.ForEach(sql, {project_}, visit);
  }

  // The first column of `sql` is an id. Calls `follow` for each row in `used`, and adds the other
  // ids to `unused`.
  absl::Status Partition(Sql sql, const ContentIdSet& used, std::vector<int64_t>& unused,
                         Connection::Visitor follow) {
    return ForEachRow(sql, [&](const Row& row) {
      if (used.contains(row.Integer(0))) return follow(row);
      unused.push_back(row.Integer(0));
      return absl::OkStatus();
    });
  }

  absl::Status MarkStacks() {
    return connection_.ForEach(
        "SELECT stacks FROM patterns JOIN outlines ON pattern = number WHERE project = ?",
        {project_}, [&](const Row& row) -> absl::Status {
          TREEFALL_ASSIGN(const std::string stacks, Unpack(row.Bytes(0)));
          for (ContentId node : SplitIds(stacks)) {
            while (node != 0 && nodes_.insert(node).second) {
              TREEFALL_ASSIGN(node, connection_.IntegerOrZero(
                                        "SELECT outer_node FROM nodes WHERE project = ? AND id = ?",
                                        {project_, Signed(node)}));
            }
          }
          return absl::OkStatus();
        });
  }

  absl::Status MarkFrames() {
    v1::Frame frame;
    return Partition("SELECT id, code, message FROM frames WHERE project = ?", frames_,
                     garbage_.frames, [&](const Row& row) {
                       TREEFALL_TRY(row.Parse(2, "record", frame));
                       codes_.insert(row.Integer(1));
                       sources_.insert({frame.source(), frame.remapping().generated().source()});
                       return absl::OkStatus();
                     });
  }

  absl::Status MarkCodes() {
    TREEFALL_TRY(
        ForEachRow("SELECT code FROM trails WHERE pattern IN"
                   " (SELECT number FROM patterns WHERE project = ?)",
                   [&](const Row& row) { codes_.insert(row.Integer(0)); }));
    v1::Code code;
    return Partition("SELECT id, message FROM codes WHERE project = ?", codes_, garbage_.codes,
                     [&](const Row& row) {
                       TREEFALL_TRY(row.Parse(1, "record", code));
                       sources_.insert(code.source());
                       for (const v1::Ancestor& each : code.lineage()) {
                         sources_.insert({each.text(), each.source_map()});
                       }
                       return absl::OkStatus();
                     });
  }

  absl::Status MarkSources() {
    v1::UploadedFile file;
    TREEFALL_TRY(
        ForEachRow("SELECT message FROM uploads WHERE project = ?1"
                   " UNION ALL SELECT message FROM debug_files WHERE project = ?1",
                   [&](const Row& row) {
                     TREEFALL_TRY(row.Parse(0, "record", file));
                     sources_.insert(file.chunks().begin(), file.chunks().end());
                     return absl::OkStatus();
                   }));
    return ForEachRow(
        "SELECT hash, length(packed) FROM sources WHERE project = ?", [&](const Row& row) {
          if (!sources_.contains(row.String(0))) {
            garbage_.sources.push_back({row.String(0), static_cast<uint64_t>(row.Integer(1))});
          }
        });
  }

  // An exact answer would need every report to be read. Instead, an origin is kept while its host
  // has a count in a pattern of its release that still has reports.
  absl::Status MarkOrigins() {
    ContentIdSet used;
    TREEFALL_TRY(
        ForEachRow("SELECT release, host FROM patterns p JOIN hosts ON pattern = number"
                   " WHERE project = ? AND p.reports > removed",
                   [&](const Row& row) { used.insert(TagId(row.Bytes(0), row.Bytes(1))); }));
    v1::Origin origin;
    return ForEachRow("SELECT id, message FROM origins WHERE project = ?", [&](const Row& row) {
      TREEFALL_TRY(row.Parse(1, "record", origin));
      if (!used.contains(TagId(origin.release(), origin.host())))
        garbage_.origins.push_back(row.Integer(0));
      return absl::OkStatus();
    });
  }

  Connection& connection_;
  const int64_t project_;
  ContentIdSet nodes_, frames_, codes_;
  absl::flat_hash_set<std::string> sources_;
  Garbage garbage_;
};

// Returns the size of the sources that it kept because they are pinned or leased.
absl::StatusOr<uint64_t> DeleteSources(Database& database, int64_t project,
                                       const std::vector<Garbage::Source>& sources,
                                       const PinnedRows& pins, SourceLeases& leases) {
  uint64_t kept_bytes = 0;
  for (auto next = sources.begin(); next != sources.end();) {
    const auto lock = leases.Lock();
    TREEFALL_TRY(database.Step([&](Connection& writer) {
      const uint64_t max_bytes = database.StepSize(kSourceBytesPerStep);
      for (uint64_t bytes = 0; next != sources.end() && bytes < max_bytes; ++next) {
        const ContentId id = IdOfContent(next->hash);
        if (pins.Has(id) || leases.Has(id)) {
          kept_bytes += next->bytes;
          continue;
        }
        bytes += next->bytes + kSourceBytesPerStep / kRowsPerStep;
        TREEFALL_TRY(writer.Run("DELETE FROM sources WHERE project = ? AND hash = ?",
                                {project, next->hash}));
      }
      return absl::OkStatus();
    }));
  }
  return kept_bytes;
}

// Does one step of filling `trails` for reports of schema version 1, which did not have that table.
// Returns whether another step is needed.
absl::StatusOr<bool> BackfillTrails(Connection& connection) {
  TREEFALL_ASSIGN(const int64_t unread, connection.IntegerOrZero("SELECT unread FROM upgrade"));
  if (unread <= 0) return false;
  const int64_t rest = unread - kRowsPerStep;
  v1::Report report;
  TREEFALL_TRY(connection.ForEach(
      "SELECT pattern, body FROM reports WHERE arrival > ? AND arrival <= ?", {rest, unread},
      [&](const Row& row) {
        if (!UnpackBody(row.Bytes(1), "", "", report).ok()) return absl::OkStatus();
        for (const v1::Frame& frame : report.trail().frames()) {
          TREEFALL_TRY(connection.Run("INSERT OR IGNORE INTO trails VALUES (?, ?)",
                                      {row.Integer(0), Signed(frame.code())}));
        }
        return absl::OkStatus();
      }));
  TREEFALL_TRY(connection.Run("UPDATE upgrade SET unread = ?", {rest}));
  return true;
}

}  // namespace

absl::StatusOr<ProjectSizes> CollectSharedRows(Database& database, PinnedRows& pins,
                                               SourceLeases& leases) {
  TREEFALL_TRY(database.StepWhile(BackfillTrails));
  const auto set_pins = [&](void (PinnedRows::*set)()) {
    return database.Write(0, [&](Connection&) {
      (pins.*set)();
      return absl::OkStatus();
    });
  };
  TREEFALL_TRY(set_pins(&PinnedRows::Start));
  const absl::Cleanup stop = [&] { set_pins(&PinnedRows::Stop).IgnoreError(); };
  std::map<int64_t, std::string> projects;
  TREEFALL_TRY(database.WithReader([&](Connection& reader) {
    return reader.ForEach("SELECT number, name FROM projects", {},
                          [&](const Row& row) { projects[row.Integer(0)] = row.String(1); });
  }));
  ProjectSizes kept_bytes;
  for (const int64_t project : std::views::keys(projects)) {
    TREEFALL_ASSIGN(const Garbage garbage, database.Read([&](Connection& reader) {
      return GarbageFinder(reader, project).Find();
    }));
    const auto remove = [&](Sql sql, std::span<const int64_t> ids) {
      return database.StepThrough(ids, kRowsPerStep, [&](Connection& writer, int64_t id) {
        return pins.Has(id) ? absl::OkStatus() : writer.Run(sql, {project, id});
      });
    };
    TREEFALL_TRY(remove("DELETE FROM nodes WHERE project = ? AND id = ?", garbage.nodes));
    TREEFALL_TRY(remove("DELETE FROM frames WHERE project = ? AND id = ?", garbage.frames));
    TREEFALL_TRY(remove("DELETE FROM codes WHERE project = ? AND id = ?", garbage.codes));
    TREEFALL_TRY(remove("DELETE FROM origins WHERE project = ? AND id = ?", garbage.origins));
    TREEFALL_ASSIGN(const uint64_t bytes,
                    DeleteSources(database, project, garbage.sources, pins, leases));
    if (bytes > 0) kept_bytes[projects[project]] = static_cast<double>(bytes);
  }
  return kept_bytes;
}

absl::Status CollectWords(Database& database) {
  TREEFALL_ASSIGN(const auto last, database.Read([](Connection& reader) {
    return reader.Integer("SELECT max(number) FROM passages");
  }));
  if (!last) return absl::OkStatus();
  bool has_removed = false;
  int64_t first = 0;
  TREEFALL_TRY(database.StepWhile([&](Connection& writer) -> absl::StatusOr<bool> {
    TREEFALL_ASSIGN(
        const std::optional<int64_t> next,
        writer.Integer(
            "SELECT number FROM passages WHERE number >= ? ORDER BY number LIMIT 1 OFFSET ?",
            {first, database.StepSize(kRowsPerStep)}));
    const int64_t end = next.value_or(*last + 1);
    TREEFALL_ASSIGN(const bool removed,
                    RemoveUnusedDocuments(writer, std::exchange(first, end), end - 1));
    has_removed = has_removed || removed;
    return end <= *last;
  }));
  if (!has_removed) return absl::OkStatus();
  bool is_start = true;
  return database.StepWhile([&](Connection& writer) {
    return CompactWords(writer, database.StepSize(kIndexPagesPerStep),
                        std::exchange(is_start, false));
  });
}

}  // namespace treefall::sqlite
