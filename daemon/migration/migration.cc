#include "daemon/migration/migration.h"

#include <unistd.h>

#include <chrono>
#include <cstdio>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_split.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "daemon/config/data_folder.h"
#include "daemon/service/ingest/record_builder.h"
#include "storage/clickhouse/clickhouse_store.h"
#include "storage/sqlite/archive.h"
#include "storage/sqlite/sqlite_store.h"

namespace treefall {
namespace {

namespace fs = std::filesystem;
using Clock = std::chrono::steady_clock;

// On a terminal it is one line that is drawn again; elsewhere, a line now and then.
class Progress {
 public:
  Progress(int64_t done, int64_t all) : first_(done), all_(all) { Show(done); }

  void Show(int64_t done) {
    const Clock::time_point now = Clock::now();
    if (done < all_ && done > first_ && now - shown_ < std::chrono::seconds(is_terminal_ ? 0 : 2))
      return;
    shown_ = now;
    std::string line = absl::StrFormat("copied %d of %d reports (%d%%)", done, all_,
                                       all_ > 0 ? 100 * done / all_ : 100);
    if (done > first_ && done < all_) {
      const double rate =
          static_cast<double>(done - first_) / std::chrono::duration<double>(now - start_).count();
      absl::StrAppendFormat(&line, ", %.0f a second, %.0f s left", rate,
                            static_cast<double>(all_ - done) / rate);
    }
    std::fprintf(stderr, "%s%s%s", is_terminal_ ? "\r\x1b[K" : "", line.c_str(),
                 is_terminal_ && done < all_ ? "" : "\n");
  }

 private:
  const bool is_terminal_ = isatty(STDERR_FILENO) != 0;
  const Clock::time_point start_ = Clock::now();
  const int64_t first_, all_;
  Clock::time_point shown_;
};

// How far earlier runs have come.
struct Checkpoint {
  static Checkpoint Parse(const std::string& text) {
    const std::pair<std::string, std::string> words = absl::StrSplit(text, ' ');
    Checkpoint parsed;
    if (!absl::SimpleAtoi(words.first, &parsed.place)) return {};
    if (uint64_t removals = 0; absl::SimpleAtoi(words.second, &removals))
      parsed.removals = removals;
    return parsed;
  }

  std::string Text() const {
    return removals ? absl::StrCat(place, " ", *removals) : absl::StrCat(place);
  }

  int64_t place = 0;
  // If some reports after `place` may have been copied: Importer::Removals from before that.
  std::optional<uint64_t> removals;
};

class Migration {
 public:
  Migration(Store& from, sqlite::Archive& archive, ClickHouseStore& to)
      : from_(from), archive_(archive), to_(to) {}

  absl::Status Run() {
    TREEFALL_TRY(CheckRevision());
    TREEFALL_ASSIGN(const std::vector<ProjectFacts> projects, from_.ListProjects());
    TREEFALL_ASSIGN(const std::string identity, archive_.Identity());
    TREEFALL_TRY(CopyProjects(projects));
    TREEFALL_ASSIGN(const std::vector<ArchivedRecord> records, archive_.AllRecords());
    TREEFALL_TRY(to_.importer().ImportRecords(records));
    TREEFALL_TRY(archive_.VisitTombstones(
        [&](const auto& some) { return to_.importer().ImportTombstones(some); }));
    const std::string checkpoint = "migration of " + identity;
    TREEFALL_TRY(CopyReports(checkpoint));
    TREEFALL_TRY(to_.importer().ImportRemoved(
        identity, [&](Importer::RemovedVisitor visit) { return archive_.VisitRemoved(visit); }));
    // Again, as a sweep may have taken those that no report named yet.
    for (const ProjectFacts& facts : projects) TREEFALL_TRY(CopySources(facts.name));
    absl::Status checked = Check(projects);
    if (!absl::IsDataLoss(checked)) return checked;
    TREEFALL_ASSIGN(const uint64_t removals, to_.importer().Removals());
    if (removals == 0) TREEFALL_TRY(PutSetting(to_, checkpoint, Checkpoint{0, 0}.Text()));
    return absl::DataLossError(absl::StrCat(
        "the cluster lacks reports; ",
        removals == 0 ? "run it again, and it copies them all anew:"
                      : "its retention has run since, so name another database in the URL:",
        checked.message()));
  }

 private:
  // A later run adds reports and triage. It cannot take back or mend what an earlier one copied.
  absl::Status CheckRevision() {
    const std::string name = "migrated revision";
    TREEFALL_ASSIGN(const std::string revision, archive_.Revision());
    TREEFALL_ASSIGN(const std::string earlier, GetSetting(to_, name));
    if (earlier.empty()) return PutSetting(to_, name, revision);
    if (earlier == revision) return absl::OkStatus();
    return absl::FailedPreconditionError(
        "the cluster's database has a copy of another store, or of this one from before an upload "
        "or a removal, so its counts would be wrong; name another database in the URL");
  }

  absl::Status CopyProjects(const std::vector<ProjectFacts>& projects) {
    TREEFALL_ASSIGN(const std::vector<ProjectFacts> before, to_.ListProjects());
    for (const ProjectFacts& facts : projects) {
      TREEFALL_ASSIGN(const ArchivedProject project, archive_.Project(facts));
      TREEFALL_TRY(to_.importer().ImportProject(project));
      TREEFALL_TRY(CopySources(facts.name));
    }
    for (const ProjectFacts& own : before) {
      TREEFALL_ASSIGN(const std::string holder, to_.ProjectName(own.number));
      if (holder == own.name) continue;
      std::fprintf(stderr,
                   "%s now has its number from SQLite, so DSNs that the cluster gave it must be "
                   "made again\n",
                   own.name.c_str());
    }
    return absl::OkStatus();
  }

  absl::Status CopySources(const std::string& project) {
    return archive_.VisitSources(project, [&](std::span<const v1::Source> sources) -> absl::Status {
      std::vector<std::string> hashes(sources.size());
      std::ranges::transform(sources, hashes.begin(), &v1::Source::hash);
      TREEFALL_ASSIGN(const std::vector<std::string> missing, to_.MissingSources(project, hashes));
      WriteBatch batch{project};
      auto next = missing.begin();
      for (const v1::Source& source : sources) {
        if (next == missing.end() || *next != source.hash()) continue;
        batch.sources.push_back(&source);
        ++next;
      }
      return missing.empty() ? absl::OkStatus() : to_.Add(batch).status();
    });
  }

  absl::Status CopyReports(const std::string& checkpoint) {
    TREEFALL_ASSIGN(const std::string saved, GetSetting(to_, checkpoint));
    TREEFALL_ASSIGN(const uint64_t removals, to_.importer().Removals());
    auto [place, removals_before] = Checkpoint::Parse(saved);
    if (removals_before.value_or(removals) != removals) {
      return absl::FailedPreconditionError(
          "the cluster has removed reports since a copy that did not finish, so some would be "
          "counted twice; name another database in the URL, and start its daemons after the copy");
    }
    TREEFALL_TRY(PutSetting(to_, checkpoint, Checkpoint{place, removals}.Text()));
    TREEFALL_ASSIGN(const int64_t all, archive_.CountReportsAfter(0));
    TREEFALL_ASSIGN(const int64_t left, archive_.CountReportsAfter(place));
    int64_t done = all - left;
    if (done > 0) std::fputs("going on from an earlier run\n", stderr);
    for (Progress progress(done, all); done < all; progress.Show(done)) {
      TREEFALL_ASSIGN(const std::vector<WriteBatch> batches, archive_.ReportsAfter(place));
      if (batches.empty()) break;
      for (const WriteBatch& batch : batches) {
        TREEFALL_TRY(to_.importer().ImportReports(batch).status());
        done += std::ssize(batch.reports);
      }
      TREEFALL_TRY(PutSetting(to_, checkpoint, Checkpoint{place, removals}.Text()));
    }
    return PutSetting(to_, checkpoint, Checkpoint{place}.Text());
  }

  // By queries of both stores, which share nothing with the copying. DataLoss, with a line for
  // each count that is too low.
  absl::Status Check(const std::vector<ProjectFacts>& projects) {
    std::string lacks;
    for (const ProjectFacts& project : projects) {
      TREEFALL_ASSIGN(const std::string holder, to_.ProjectName(project.number));
      if (holder != project.name) {
        std::fprintf(stderr,
                     "%s has another number in the cluster, so its DSNs must be made again\n",
                     project.name.c_str());
      }
      TREEFALL_ASSIGN(const FacetCounts here, from_.Count({project.name}, {Facet::Kind::kRelease}));
      TREEFALL_ASSIGN(FacetCounts there, to_.Count({project.name}, {Facet::Kind::kRelease}));
      std::puts(absl::StrFormat("%s: %d reports in SQLite, %d in the cluster%s", project.name,
                                here.reports, there.reports,
                                there.reports > here.reports ? ", which has others too" : "")
                    .c_str());
      for (const auto& [release, reports] : here.by_value) {
        if (there.by_value[release] >= reports) continue;
        absl::StrAppend(&lacks, "\n  project ", project.name, ", release ", Quote(release), ": ",
                        there.by_value[release], " of ", reports);
      }
    }
    if (!lacks.empty()) return absl::DataLossError(lacks);
    std::puts("the counts of every project and release are all there");
    return absl::OkStatus();
  }

  Store& from_;
  sqlite::Archive& archive_;
  ClickHouseStore& to_;
};

}  // namespace

absl::Status Migrate(const fs::path& source, const ClickHouseOptions& cluster) {
  std::error_code error;
  const bool is_folder = fs::is_directory(source, error);
  const fs::path file = fs::absolute(is_folder ? source / "treefall.db" : source);
  if (!fs::is_regular_file(file, error) || fs::file_size(file, error) == 0) {
    return absl::FailedPreconditionError("there is no database at " + file.string() +
                                         "; give a data folder or a backup in --from");
  }
  std::unique_ptr<DataFolderLock> lock;
  if (file.filename() == "treefall.db" &&
      fs::exists(file.parent_path() / "treefalld.lock", error)) {
    auto taken = DataFolderLock::Take(file.parent_path());
    if (!taken.ok()) {
      return absl::FailedPreconditionError(absl::StrCat(
          "the data folder ", file.parent_path().string(),
          " is in use, or this user cannot write to it; stop its daemon, or copy from a backup"));
    }
    lock = *std::move(taken);
  }
  TREEFALL_ASSIGN(const auto to, ClickHouseStore::Open(cluster));
  TREEFALL_ASSIGN(const auto from, OpenSqliteStore(file));
  TREEFALL_ASSIGN(const auto archive, sqlite::Archive::Open(file, AddTexts));
  absl::Status status = Migration(*from, *archive, *to).Run();
  if (!absl::IsUnavailable(status) && !absl::IsAborted(status)) return status;
  return absl::UnavailableError(
      absl::StrCat(status.message(), "; run it again, and it goes on from here"));
}

}  // namespace treefall
