#pragma once

#include "storage/model/thinning.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

// It needs a transaction around it.
absl::StatusOr<Survey> TakeSurvey(Connection& connection);

}  // namespace treefall::sqlite
