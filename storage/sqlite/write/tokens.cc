#include "storage/sqlite/write/tokens.h"

#include "common/status_macros.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/db/pattern_reader.h"

namespace treefall::sqlite {

absl::Status AddToken(Connection& connection, const TokenRecord& record) {
  const std::string& project = record.token.project();
  if (!project.empty()) TREEFALL_TRY(MakeProject(connection, project).status());
  return connection.Run(
      "INSERT OR IGNORE INTO tokens (hash, cookie_hash, project, message, is_revoked)"
      " VALUES (?, ?, ?, ?, 0)",
      {record.hash, record.cookie_hash, Text{project}, record.token.SerializeAsString()});
}

absl::Status RevokeToken(Connection& connection, const std::string& hash) {
  return connection.Run("UPDATE tokens SET is_revoked = 1 WHERE hash = ?", {hash});
}

absl::StatusOr<std::vector<TokenRecord>> ListTokens(Connection& connection) {
  std::vector<TokenRecord> records;
  TREEFALL_TRY(connection.ForEach(
      "SELECT hash, cookie_hash, is_revoked, message FROM tokens ORDER BY number", {},
      [&](const Row& row) {
        records.push_back({{}, row.String(0), row.String(1), row.Integer(2) != 0});
        return records.back().token.ParseFromString(row.String(3)) ? absl::OkStatus()
                                                                   : Damaged("token");
      }));
  return records;
}

}  // namespace treefall::sqlite
