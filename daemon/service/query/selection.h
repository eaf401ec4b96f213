// Turns the ids and query strings of a request into the matches and selections that the store
// takes.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "storage/query_store.h"

namespace treefall {

// Returns the report or issue that `input` names. `input` is an id or a unique prefix of one, in
// either case, with or without a UUID's dashes. An empty `project` means all projects. Fails with
// NotFound, or with InvalidArgument if the id is malformed or ambiguous.
absl::StatusOr<IdMatch> ResolveId(QueryStore& store, const std::string& project,
                                  const std::string& input);

// Resolves each of one or more ids.
absl::StatusOr<std::vector<IdMatch>> ResolveIds(
    QueryStore& store, const std::string& project,
    const google::protobuf::RepeatedPtrField<std::string>& input);

// Parses a query, and expands the id in each `issue:` term. An error in the query points at its
// term, as TermError does.
absl::StatusOr<Selection> Select(QueryStore& store, const std::string& project,
                                 const std::string& query, int64_t now_unix_nanos);

// Excludes resolved and ignored issues, unless the filter has a status term or names an issue.
void DefaultToUnresolved(Filter& filter);

}  // namespace treefall
