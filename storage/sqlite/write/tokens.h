// The methods of Store for tokens. Each needs a transaction around it.
#pragma once

#include "storage/model/retention.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

absl::Status AddToken(Connection& connection, const TokenRecord& record);
absl::Status RevokeToken(Connection& connection, const std::string& hash);
absl::StatusOr<std::vector<TokenRecord>> ListTokens(Connection& connection);

}  // namespace treefall::sqlite
