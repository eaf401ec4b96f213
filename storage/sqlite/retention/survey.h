#pragma once

#include "storage/sqlite/connection.h"
#include "storage/thinning.h"

namespace treefall::sqlite {

// It needs a transaction around it.
absl::StatusOr<Survey> TakeSurvey(Connection& connection);

}  // namespace treefall::sqlite
