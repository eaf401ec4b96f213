// The interfaces for reading reports and issues, and for triage.
#pragma once

#include <chrono>
#include <string>
#include <string_view>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "storage/model/filter.h"
#include "storage/model/responses.h"
#include "storage/model/summaries.h"
#include "storage/model/triage.h"
#include "treefall/v1/query.pb.h"

namespace treefall {

// Receives a report, and how many reports it stands for.
using WeightedVisitor = absl::FunctionRef<void(const v1::Report&, uint64_t weight)>;

// Finds, lists and counts reports and issues. An AbandonmentScope can cancel a call.
class QueryStore {
 public:
  virtual ~QueryStore() = default;

  // Returns up to `limit` issues and then up to `limit` reports whose id starts with `prefix`,
  // which is 1 to 32 lower-case hex digits. An empty `project` means every project.
  virtual absl::StatusOr<std::vector<IdMatch>> FindIds(std::string_view project,
                                                       std::string_view prefix, size_t limit) = 0;

  // Lists the issues that have a matching report. For each issue, terms look only at its own
  // leaves, the frames that led to them and their explicit causes.
  virtual absl::StatusOr<v1::ListIssuesResponse> ListIssues(const Selection& selection,
                                                            v1::ListIssuesRequest::Order order,
                                                            const Paging& paging,
                                                            int64_t now_unix_nanos) = 0;
  // Returns the merge root of the issue that `match` names, or of a report's first issue. NotFound
  // if there is none.
  virtual absl::StatusOr<v1::GetIssueResponse> GetIssue(const IdMatch& match,
                                                        int64_t now_unix_nanos) = 0;

  // Lists reports newest first by the sender's clock. Of equal times, the last to arrive is first.
  virtual absl::StatusOr<v1::ListReportsResponse> ListReports(const Selection& selection,
                                                              const Paging& paging) = 0;
  // Returns the report that `match` names, or an issue's newest, whole but for its `sources`.
  // NotFound if there is none.
  virtual absl::StatusOr<v1::Report> GetReport(const IdMatch& match) = 0;
  // Visits the reports that `matches` name, and those of the issues that they name, each once. Of
  // an issue's reports that share a pattern, the newest few stand for the rest.
  virtual absl::Status VisitReports(const std::vector<IdMatch>& matches, WeightedVisitor visit) = 0;

  virtual absl::StatusOr<FacetCounts> Count(const Selection& selection, const Facet& facet) = 0;
  // Each matching report is in one cell. Cells come in no order, and one may come in several parts.
  virtual absl::Status VisitCells(const Selection& selection, const Grain& grain,
                                  CellVisitor visit) = 0;
  virtual absl::StatusOr<std::vector<HostSpread>> HostsOf(const std::vector<IdMatch>& issues) = 0;

  // Returns some of the reports that arrived after `cursor`, as TailRequest says, without waiting
  // for more. The answer has the same cursor only if there is nothing more to read.
  virtual absl::StatusOr<v1::TailResponse> ReportsAfter(const Selection& selection,
                                                        const std::string& cursor,
                                                        size_t recent) = 0;
  // Waits, for `timeout` at most, until there may be more to read than when it returned `seen`.
  virtual uint64_t AwaitChange(uint64_t seen, std::chrono::milliseconds timeout) = 0;
  // Returns some of the issue events after `cursor`, in order; none only if there are none. An
  // empty cursor means from now. An issue that reprocessing created emits no event.
  virtual absl::StatusOr<NewsPage> NewsAfter(const std::string& cursor) = 0;
};

// Changes issues. Every kind of change is a TriageRule, so a new kind needs no new method.
class TriageStore {
 public:
  virtual ~TriageStore() = default;

  // Applies `rule` to the issues that `matches` name, and writes all of its changes or none.
  // Returns the issues that the rule answers with. NotFound if a match names nothing.
  virtual absl::StatusOr<std::vector<v1::Issue>> UpdateIssues(const std::vector<IdMatch>& matches,
                                                              const TriageRule& rule,
                                                              int64_t now_unix_nanos) = 0;
};

}  // namespace treefall
