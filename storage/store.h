#pragma once

#include <chrono>
#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "storage/model/filter.h"
#include "storage/model/overviews.h"
#include "storage/model/records.h"
#include "storage/model/retention.h"
#include "treefall/v1/query.pb.h"
#include "treefall/v1/upload.pb.h"

namespace treefall {

// Which reports a call is about. docs/reference/queries.md says what a filter means.
struct Selection {
  std::string project;  // Empty for every project. The filter's `project:` terms win over it.
  Filter filter;        // Its `issue:` terms have whole ids.
};

// One page of a list. A store may end a page early to keep it small, but never before one row.
struct Paging {
  size_t size = 1;   // At least 1.
  std::string page;  // The `next_page` of the answer before; InvalidArgument if it is not one.
  bool reverse = false;
};

// What reports can be counted by.
struct Facet {
  enum class Kind { kProject, kRelease, kEnvironment, kHost, kType, kIssue, kLevel, kHour, kTag };

  Kind kind;
  std::string tag;  // The name, for kTag.
};

struct FacetCounts {
  // The empty value has the reports that have none. An hour is a decimal count since 1970, and a
  // level is the name of a v1::Level.
  absl::flat_hash_map<std::string, uint64_t> by_value;
  uint64_t reports = 0;
};

// A report or an issue whose id starts with the digits that were asked for.
struct IdMatch {
  enum class Kind { kReport, kIssue };

  Kind kind;
  std::string project;
  std::string id;  // In hex.
};

struct ReleaseUploads {
  // It rises with each change to its files, or to its project's debug files, from 0 for none.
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

// Is given a report and how many it stands for.
using WeightedVisitor = absl::FunctionRef<void(const v1::Report&, uint64_t weight)>;

// Is given the next bytes of a file, and the size of all of it.
using ChunkVisitor = absl::FunctionRef<absl::Status(std::string_view chunk, uint64_t total_bytes)>;

// Keeps reports across restarts. Any thread may call any method, and reads never wait for writes.
//
// It is given facts that never change, under ids that the caller made, and nothing in one project
// is visible from another. Calls take whole batches and no transaction spans two, so that a store
// across a network can implement it. tests/storage/store_contract.cc is this contract as tests.
class Store {
 public:
  enum class Added { kStored, kDuplicate };

  virtual ~Store() = default;

  // Blocks until the batch is kept, and answers for each of its reports. Concurrent calls may
  // share one commit, and wait while the store is behind. The project exists from then on.
  //
  // A report whose id the project has, or had within the resend window, is a duplicate and changes
  // nothing. A loss counter keeps the largest total that it was given. After a failure the caller
  // cannot tell what was stored, and may try again.
  //
  // A new report makes its resolved issues regress, by the rules of docs/reference/issues.md.
  virtual absl::StatusOr<std::vector<Added>> Add(const WriteBatch& batch) = 0;

  // Those of `hashes` whose text the project does not have, in the order given. No sweep removes
  // the others for a minute, so that reports can name them.
  virtual absl::StatusOr<std::vector<std::string>> MissingSources(
      std::string_view project, const std::vector<std::string>& hashes) = 0;

  // The texts that the project has of `hashes`, in the order given.
  virtual absl::StatusOr<std::vector<v1::Source>> GetSources(
      std::string_view project, const std::vector<std::string>& hashes) = 0;

  // Those that the project has of `ids`.
  virtual absl::StatusOr<absl::flat_hash_map<ContentId, v1::Code>> GetCodes(
      std::string_view project, const std::vector<ContentId>& ids) = 0;

  // Adds the request's files to its release, or replaces them. The project has their chunks as
  // sources.
  virtual absl::Status AddUploads(std::string_view project, const v1::UploadRequest& request) = 0;
  virtual absl::StatusOr<int64_t> UploadsVersion(std::string_view project,
                                                 std::string_view release) = 0;
  virtual absl::StatusOr<ReleaseUploads> GetUploads(std::string_view project,
                                                    std::string_view release) = 0;

  // Adds or replaces them, but never one with DWARF by one without. Patterns that name none of
  // their builds move up to the new version. Returns the releases of those that name any.
  virtual absl::StatusOr<std::vector<std::string>> AddDebugFiles(
      std::string_view project, const std::vector<DebugFile>& files) = 0;
  virtual absl::StatusOr<std::optional<v1::UploadedFile>> GetDebugFile(
      std::string_view project, std::string_view build_id) = 0;

  // Some of a release's patterns whose `uploads` is below `version`; none only if there are none.
  virtual absl::StatusOr<std::vector<StoredPattern>> PatternsBefore(std::string_view project,
                                                                    std::string_view release,
                                                                    int64_t version) = 0;

  // Gives stored patterns of these ids these stacks and issues, unless they have as late `uploads`.
  // A new issue takes the triage of the one that its reports were in, and one that is left with no
  // report leads to the new one. Returns how many reports now have other stacks.
  virtual absl::StatusOr<uint64_t> ReplacePatterns(std::string_view project,
                                                   const std::vector<PatternRecord>& patterns,
                                                   int64_t now_unix_nanos) = 0;

  // The issues with a report that matches. Of an issue's reports it looks only at its own leaves,
  // the frames that led to them and their explicit causes. An issue shows its newest report's leaf.
  virtual absl::StatusOr<v1::ListIssuesResponse> ListIssues(const Selection& selection,
                                                            v1::ListIssuesRequest::Order order,
                                                            const Paging& paging,
                                                            int64_t now_unix_nanos) = 0;

  // The issue that `match` names or was merged into, or a report's first. NotFound if there is
  // none.
  virtual absl::StatusOr<v1::GetIssueResponse> GetIssue(const IdMatch& match,
                                                        int64_t now_unix_nanos) = 0;

  // Newest first by the sender's clock, and of equal times the last to arrive first.
  virtual absl::StatusOr<v1::ListReportsResponse> ListReports(const Selection& selection,
                                                              const Paging& paging) = 0;

  // Some of the reports that arrived after `cursor`, without waiting for more, as TailRequest says.
  // The answer has the same cursor only if there is nothing more to read.
  virtual absl::StatusOr<v1::TailResponse> ReportsAfter(const Selection& selection,
                                                        const std::string& cursor,
                                                        size_t recent) = 0;
  // Waits, for `patience` at most, until there may be more to read than when it returned `seen`.
  virtual uint64_t AwaitChange(uint64_t seen, std::chrono::milliseconds patience) = 0;

  virtual absl::StatusOr<FacetCounts> Count(const Selection& selection, const Facet& facet) = 0;

  // Each matching report is in one cell. Cells that have all in common may come apart, in no order.
  virtual absl::Status VisitCells(const Selection& selection, const Grain& grain,
                                  CellVisitor visit) = 0;
  virtual absl::StatusOr<std::vector<HostSpread>> HostsOf(const std::vector<IdMatch>& issues) = 0;
  // By name.
  virtual absl::StatusOr<std::vector<ProjectFacts>> ListProjects() = 0;
  // Empty if no project has that number. Adding even an empty batch gives a project one.
  virtual absl::StatusOr<std::string> ProjectName(int64_t number) = 0;
  virtual StoreLoad Load() = 0;

  // Some of what came after `cursor`, in order; none only if there is none. An empty cursor means
  // from now. An issue that an upload made is no news.
  virtual absl::StatusOr<NewsPage> NewsAfter(const std::string& cursor) = 0;

  // What the daemon itself must remember, such as the alerts that it has yet to send. Empty if
  // there is none of that name.
  virtual absl::StatusOr<std::string> GetState(const std::string& name) = 0;
  virtual absl::Status PutState(const std::string& name, const std::string& value) = 0;

  // Whether other daemons may change it, so that what is kept in memory must be read again.
  virtual bool IsShared() const = 0;
  // Whether this daemon is the one to do `job`, of all that ask. It does not block. For some
  // seconds after the first call, or after another has died, none may be.
  virtual bool Leads(const std::string& job) = 0;

  // Up to `limit` issues and then up to `limit` reports whose id starts with `prefix`, which is 1
  // to 32 lower-case hex digits. An empty `project` means every project.
  virtual absl::StatusOr<std::vector<IdMatch>> FindIds(std::string_view project,
                                                       std::string_view prefix, size_t limit) = 0;

  // The report that `match` names, or its issue's newest, whole but for its `sources`. NotFound if
  // there is none.
  virtual absl::StatusOr<v1::Report> GetReport(const IdMatch& match) = 0;

  // Visits the reports that `matches` name, and those of the issues that they name, each once. Of
  // an issue's reports that share a pattern, the newest few stand for the rest.
  virtual absl::Status VisitReports(const std::vector<IdMatch>& matches, WeightedVisitor visit) = 0;

  // These do what admin.proto says, and answer with the issues that it names.
  virtual absl::StatusOr<std::vector<v1::Issue>> SetStatus(const std::vector<IdMatch>& matches,
                                                           v1::Issue::Status status,
                                                           const std::string& in_release,
                                                           int64_t now_unix_nanos) = 0;
  virtual absl::StatusOr<std::vector<v1::Issue>> Merge(const std::vector<IdMatch>& matches,
                                                       int64_t now_unix_nanos) = 0;
  virtual absl::StatusOr<std::vector<v1::Issue>> Unmerge(const std::vector<IdMatch>& matches,
                                                         int64_t now_unix_nanos) = 0;

  // Its project exists from then on.
  virtual absl::Status AddToken(const TokenRecord& record) = 0;
  virtual absl::Status RevokeToken(const std::string& hash) = 0;
  // Oldest first, revoked ones too.
  virtual absl::StatusOr<std::vector<TokenRecord>> ListTokens() = 0;

  // The rest may take long, and heed an AbandonmentScope. Other calls go on meanwhile.

  // Removes what `retention` says, and gives its room back. Call it about once a second: it costs
  // next to nothing when nothing is due. It adds to `swept` even if it then fails.
  virtual absl::Status Sweep(const Retention& retention, int64_t now_unix_nanos, Swept& swept) = 0;

  // Does what admin.proto says; NotFound if there is no such project. A sweep finishes what this
  // leaves undone.
  virtual absl::Status DeleteProject(const std::string& name) = 0;

  virtual absl::Status Backup(ChunkVisitor write) = 0;
};

}  // namespace treefall
