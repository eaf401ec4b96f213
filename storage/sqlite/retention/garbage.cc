// Removes the shared rows, index documents and tombstones that are no longer needed.
#include "storage/sqlite/retention/steps.h"

#include "absl/cleanup/cleanup.h"
#include "storage/model/id_list.h"
#include "storage/model/packing.h"
#include "storage/model/report_body.h"
#include "storage/model/retention.h"
#include "storage/sqlite/db/pattern_reader.h"
#include "storage/sqlite/db/word_index.h"

namespace treefall::sqlite {
namespace {

constexpr int64_t kRowsInStep = 2000;
constexpr uint64_t kSourceBytesInStep = uint64_t{8} << 20;
constexpr uint64_t kTombstoneBytes = 32;

using Ids = absl::flat_hash_set<ContentId>;

struct Garbage {
  struct Source {
    std::string hash;
    uint64_t bytes;
  };

  std::vector<int64_t> nodes, frames, codes, origins;
  std::vector<Source> sources;
};

// Follows all that one project's patterns and uploads lead to.
class Marker {
 public:
  Marker(Connection& connection, int64_t project) : connection_(connection), project_(project) {}

  absl::StatusOr<Garbage> Find() && {
    TREEFALL_TRY(MarkStacks());
    TREEFALL_TRY(Sort("SELECT id, frame FROM nodes WHERE project = ?", nodes_, garbage_.nodes,
                      [&](const Row& row) {
                        frames_.insert(row.Integer(1));
                        return true;
                      }));
    TREEFALL_TRY(SortFrames());
    TREEFALL_TRY(SortCodes());
    TREEFALL_TRY(SortSources());
    TREEFALL_TRY(SortOrigins());
    return std::move(garbage_);
  }

 private:
  absl::Status Each(Sql sql, absl::FunctionRef<bool(const Row&)> read) {
    return connection_.ForEach(sql, {project_}, [&](const Row& row) {
      return read(row) ? absl::OkStatus() : Damaged("record");
    });
  }

  // The first column of `sql` is an id. It follows the rows that are used.
  absl::Status Sort(Sql sql, const Ids& used, std::vector<int64_t>& unused,
                    absl::FunctionRef<bool(const Row&)> follow) {
    return Each(sql, [&](const Row& row) {
      if (used.contains(row.Integer(0))) return follow(row);
      unused.push_back(row.Integer(0));
      return true;
    });
  }

  absl::Status MarkStacks() {
    return connection_.ForEach(
        "SELECT stacks FROM patterns JOIN outlines ON pattern = number WHERE project = ?",
        {project_}, [&](const Row& row) -> absl::Status {
          TREEFALL_ASSIGN(const std::string stacks, Unpack(row.Bytes(0)));
          for (ContentId node : SplitIds(stacks)) {
            while (node != 0 && nodes_.insert(node).second) {
              TREEFALL_ASSIGN(
                  const auto outer,
                  connection_.Integer("SELECT outer_node FROM nodes WHERE project = ? AND id = ?",
                                      {project_, Signed(node)}));
              node = outer.value_or(0);
            }
          }
          return absl::OkStatus();
        });
  }

  absl::Status SortFrames() {
    v1::Frame frame;
    return Sort("SELECT id, code, message FROM frames WHERE project = ?", frames_, garbage_.frames,
                [&](const Row& row) {
                  if (!frame.ParseFromString(row.String(2))) return false;
                  codes_.insert(row.Integer(1));
                  sources_.insert({frame.source(), frame.remapping().generated().source()});
                  return true;
                });
  }

  absl::Status SortCodes() {
    TREEFALL_TRY(
        Each("SELECT code FROM trails WHERE pattern IN"
             " (SELECT number FROM patterns WHERE project = ?)",
             [&](const Row& row) {
               codes_.insert(row.Integer(0));
               return true;
             }));
    v1::Code code;
    return Sort("SELECT id, message FROM codes WHERE project = ?", codes_, garbage_.codes,
                [&](const Row& row) {
                  if (!code.ParseFromString(row.String(1))) return false;
                  sources_.insert(code.source());
                  for (const v1::Ancestor& each : code.lineage()) {
                    sources_.insert({each.text(), each.source_map()});
                  }
                  return true;
                });
  }

  absl::Status SortSources() {
    v1::UploadedFile file;
    TREEFALL_TRY(
        Each("SELECT message FROM uploads WHERE project = ?1"
             " UNION ALL SELECT message FROM debug_files WHERE project = ?1",
             [&](const Row& row) {
               if (!file.ParseFromString(row.String(0))) return false;
               sources_.insert(file.chunks().begin(), file.chunks().end());
               return true;
             }));
    return Each("SELECT hash, length(packed) FROM sources WHERE project = ?", [&](const Row& row) {
      if (!sources_.contains(row.String(0))) {
        garbage_.sources.push_back({row.String(0), static_cast<uint64_t>(row.Integer(1))});
      }
      return true;
    });
  }

  // To ask the reports would mean reading them all, so an origin stays while its host has a count
  // in a pattern of its release that has any.
  absl::Status SortOrigins() {
    Ids used;
    TREEFALL_TRY(
        Each("SELECT release, host FROM patterns p JOIN hosts ON pattern = number"
             " WHERE project = ? AND p.reports > removed",
             [&](const Row& row) {
               used.insert(TagId(row.Bytes(0), row.Bytes(1)));
               return true;
             }));
    v1::Origin origin;
    return Each("SELECT id, message FROM origins WHERE project = ?", [&](const Row& row) {
      if (!origin.ParseFromString(row.String(1))) return false;
      if (!used.contains(TagId(origin.release(), origin.host())))
        garbage_.origins.push_back(row.Integer(0));
      return true;
    });
  }

  Connection& connection_;
  const int64_t project_;
  Ids nodes_, frames_, codes_;
  absl::flat_hash_set<std::string> sources_;
  Garbage garbage_;
};

absl::Status DeleteRows(Database& database, Sql sql, int64_t project, std::span<const int64_t> ids,
                        const Pins& pins) {
  while (!ids.empty()) {
    const auto some = ids.first(std::min<size_t>(ids.size(), kRowsInStep));
    ids = ids.subspan(some.size());
    TREEFALL_TRY(database.Step([&](Connection& writer) {
      for (const int64_t id : some) {
        if (!pins.Has(id)) TREEFALL_TRY(writer.Run(sql, {project, id}));
      }
      return absl::OkStatus();
    }));
  }
  return absl::OkStatus();
}

// Returns the size of those that it spared.
absl::StatusOr<uint64_t> DeleteSources(Database& database, int64_t project,
                                       const std::vector<Garbage::Source>& sources,
                                       const Pins& pins, Leases& leases) {
  uint64_t spared = 0;
  for (auto next = sources.begin(); next != sources.end();) {
    const auto frozen = leases.Freeze();
    TREEFALL_TRY(database.Step([&](Connection& writer) {
      for (uint64_t bytes = 0; next != sources.end() && bytes < kSourceBytesInStep; ++next) {
        const ContentId id = IdOfContent(next->hash);
        if (pins.Has(id) || leases.Has(id)) {
          spared += next->bytes;
          continue;
        }
        bytes += next->bytes + kSourceBytesInStep / kRowsInStep;
        TREEFALL_TRY(writer.Run("DELETE FROM sources WHERE project = ? AND hash = ?",
                                {project, next->hash}));
      }
      return absl::OkStatus();
    }));
  }
  return spared;
}

// The last grave that is due to go, if going through all the ids is worth it; else 0.
absl::StatusOr<int64_t> LastGraveDue(Connection& connection, int64_t received_before,
                                     uint64_t most_bytes) {
  TREEFALL_ASSIGN(const auto sum, connection.Integer("SELECT sum(ids) FROM graves"));
  const uint64_t all = sum.value_or(0), wanted = IdsToKeep(all, most_bytes / kTombstoneBytes);
  int64_t last = 0;
  uint64_t left = all;
  TREEFALL_TRY(connection.While("SELECT number, time, ids FROM graves ORDER BY number", {},
                                [&](const Row& row) {
                                  if (left <= wanted && row.Integer(1) >= received_before)
                                    return false;
                                  last = row.Integer(0);
                                  left -= row.Integer(2);
                                  return true;
                                }));
  return all - left > all / 8 ? last : 0;
}

// Version 1 did not note which codes a trail names. Returns whether any of its reports is left
// unread.
absl::StatusOr<bool> NoteOldTrails(Connection& connection) {
  TREEFALL_ASSIGN(const auto unread, connection.Integer("SELECT unread FROM upgrade"));
  if (unread.value_or(0) <= 0) return false;
  const int64_t rest = unread.value_or(0) - kRowsInStep;
  v1::Report report;
  TREEFALL_TRY(connection.ForEach(
      "SELECT pattern, body FROM reports WHERE arrival > ? AND arrival <= ?",
      {rest, unread.value_or(0)}, [&](const Row& row) {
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

absl::StatusOr<uint64_t> CollectShared(Database& database, Pins& pins, Leases& leases) {
  TREEFALL_TRY(database.StepWhile(NoteOldTrails));
  const auto set_pins = [&](void (Pins::*set)()) {
    return database.Write(0, [&](Connection&) {
      (pins.*set)();
      return absl::OkStatus();
    });
  };
  TREEFALL_TRY(set_pins(&Pins::Start));
  const absl::Cleanup stop = [&] { set_pins(&Pins::Stop).IgnoreError(); };
  TREEFALL_ASSIGN(const std::vector<int64_t> projects, database.Read([](Connection& reader) {
    return reader.Integers("SELECT number FROM projects", {});
  }));
  uint64_t spared = 0;
  for (const int64_t project : projects) {
    TREEFALL_ASSIGN(const Garbage garbage, database.Read([&](Connection& reader) {
      return Marker(reader, project).Find();
    }));
    const struct {
      Sql sql;
      std::span<const int64_t> ids;
    } tables[] = {{"DELETE FROM nodes WHERE project = ? AND id = ?", garbage.nodes},
                  {"DELETE FROM frames WHERE project = ? AND id = ?", garbage.frames},
                  {"DELETE FROM codes WHERE project = ? AND id = ?", garbage.codes},
                  {"DELETE FROM origins WHERE project = ? AND id = ?", garbage.origins}};
    for (const auto& [sql, ids] : tables)
      TREEFALL_TRY(DeleteRows(database, sql, project, ids, pins));
    TREEFALL_ASSIGN(const uint64_t bytes,
                    DeleteSources(database, project, garbage.sources, pins, leases));
    spared += bytes;
  }
  return spared;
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
            {first, kRowsInStep}));
    const int64_t end = next.value_or(*last + 1);
    TREEFALL_ASSIGN(const bool removed,
                    RemoveUnusedPassages(writer, std::exchange(first, end), end - 1));
    has_removed = has_removed || removed;
    return end <= *last;
  }));
  if (!has_removed) return absl::OkStatus();
  bool is_start = true;
  return database.StepWhile(
      [&](Connection& writer) { return CompactWords(writer, std::exchange(is_start, false)); });
}

absl::Status CollectTombstones(Database& database, int64_t received_before, uint64_t most_bytes) {
  TREEFALL_ASSIGN(const int64_t grave, database.Read(LastGraveDue, received_before, most_bytes));
  if (grave == 0) return absl::OkStatus();
  using Key = std::pair<int64_t, std::string>;
  const Key end(INT64_MAX, "");
  Key next;
  TREEFALL_TRY(database.StepWhile([&](Connection& writer) -> absl::StatusOr<bool> {
    const Key first = std::exchange(next, end);
    TREEFALL_TRY(
        writer.ForEach("SELECT project, id FROM tombstones WHERE (project, id) >= (?, ?)"
                       " ORDER BY project, id LIMIT 1 OFFSET ?",
                       {first.first, first.second, 10 * kRowsInStep}, [&](const Row& row) {
                         next = {row.Integer(0), row.String(1)};
                         return absl::OkStatus();
                       }));
    TREEFALL_TRY(
        writer.Run("DELETE FROM tombstones WHERE (project, id) >= (?, ?)"
                   " AND (project, id) < (?, ?) AND grave <= ?",
                   {first.first, first.second, next.first, next.second, grave}));
    return next != end;
  }));
  return database.Repeat("DELETE FROM graves WHERE number <= ?", {grave});
}

}  // namespace treefall::sqlite
