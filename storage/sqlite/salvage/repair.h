// Makes the rows that a salvage could read consistent with each other.
#pragma once

#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/salvage/salvage.h"

namespace treefall::sqlite {

// Keeps each report that is readable and has an issue, and puts placeholders where it refers to a
// lost row. Lost reports are counted as if retention had removed them. Builds the word index, which
// must be empty. Call it inside a transaction.
absl::Status RepairRows(Connection& connection, const Derivations& derivations,
                        SalvageResult& result);

}  // namespace treefall::sqlite
