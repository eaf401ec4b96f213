#pragma once

#include <cstdint>
#include <string>
#include <vector>
#include "absl/status/statusor.h"
#include "storage/query_store.h"

namespace treefall {

// The one report or issue that `typed` names: an id or a unique prefix of one, in either case, with
// or without a UUID's dashes. An empty `project` means every project. NotFound if there is none;
// InvalidArgument if it is malformed, or ambiguous, when the error lists some of what it matches.
absl::StatusOr<IdMatch> ResolveId(QueryStore& store, const std::string& project,
                                  const std::string& typed);

// The same, where only an issue will do.
absl::StatusOr<IdMatch> ResolveIssueId(QueryStore& store, const std::string& project,
                                       const std::string& typed);

// The same for each of one or more.
absl::StatusOr<std::vector<IdMatch>> ResolveIds(
    QueryStore& store, const std::string& project,
    const google::protobuf::RepeatedPtrField<std::string>& typed);

// What a request's project and query select, with the whole id in each `issue:` term. An error in
// the query blames its term.
absl::StatusOr<Selection> Select(QueryStore& store, const std::string& project,
                                 const std::string& query, int64_t now_unix_nanos);

// Leaves out resolved and ignored issues, unless a term says which to list.
void PreferUnresolved(Filter& filter);

}  // namespace treefall
