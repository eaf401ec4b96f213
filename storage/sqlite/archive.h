#pragma once

#include <filesystem>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "storage/archive.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

// Reads a database whole, for a migration. It must have the newest schema, and no daemon may be
// using it. For one thread.
class Archive {
 public:
  // Gives a record that has its pattern the texts of its report: its shapes, messages and tags.
  using Describer = void (*)(const v1::Report& report, ReportRecord& record);

  static absl::StatusOr<std::unique_ptr<Archive>> Open(const std::filesystem::path& file,
                                                       Describer describe);

  // It stays the same when the file is moved, or gains reports.
  absl::StatusOr<std::string> Identity();
  // It changes with each upload and each removal, of a report or a project.
  absl::StatusOr<std::string> Revision();
  // Of every kind and project.
  absl::StatusOr<std::vector<ArchivedRecord>> AllRecords();
  absl::StatusOr<ArchivedProject> Project(const ProjectFacts& facts);

  // Reports have places that rise in order of arrival, from above 0.
  absl::StatusOr<int64_t> CountReportsAfter(int64_t place);
  // Some of those after `place`, which it moves on, with a batch for each project. None only at the
  // end.
  absl::StatusOr<std::vector<WriteBatch>> ReportsAfter(int64_t& place);

  absl::Status VisitSources(const std::string& project,
                            absl::FunctionRef<absl::Status(std::span<const v1::Source>)> visit);
  absl::Status VisitTombstones(
      absl::FunctionRef<absl::Status(const std::vector<Tombstone>&)> visit);
  absl::Status VisitRemoved(Importer::RemovedVisitor visit);

 private:
  Archive(std::unique_ptr<Connection> connection, Describer describe)
      : connection_(std::move(connection)), describe_(describe) {}

  absl::StatusOr<ReportRecord> RecordOf(const Row& row);
  absl::StatusOr<std::shared_ptr<const PatternRecord>> PatternOf(int64_t project, int64_t number);
  absl::Status AddStack(int64_t project, ContentId node, StackRecord& stack);
  absl::StatusOr<std::shared_ptr<const SharedRecord>> CodeOf(int64_t project, ContentId id);
  absl::Status AddIssues(int64_t project, ArchivedProject& archived);
  absl::Status ReadCounts(int64_t pattern, RemovedReports& removed);

  template <typename Record>
  using Known = absl::flat_hash_map<std::pair<int64_t, ContentId>, std::shared_ptr<const Record>>;

  const std::unique_ptr<Connection> connection_;
  const Describer describe_;
  Known<PatternRecord> patterns_;
  Known<FrameRecord> frames_;
  Known<SharedRecord> codes_;
  Known<OriginRecord> origins_;
};

}  // namespace treefall::sqlite
