// The columns that hold a message which a salvage removes if it does not parse.
#pragma once

#include <string>

#include "storage/model/report_body.h"
#include "storage/sqlite/db/connection.h"
#include "treefall/v1/issue.pb.h"

namespace treefall::sqlite {

struct MessageColumn {
  const char* what;
  Sql select, remove;  // `remove` takes a value that `select` returned.
  bool (*is_valid)(const std::string& value);
  int64_t since_version = 1;
};

template <typename Message>
bool Parses(const std::string& bytes) {
  return Message().ParseFromString(bytes);
}

inline bool IsPackedSource(const std::string& packed) {
  const absl::StatusOr<std::string> bytes = Unpack(packed);
  return bytes.ok() && Parses<v1::Source>(*bytes);
}

#define TREEFALL_COLUMN(table, column) \
  "SELECT " column " FROM " table, "DELETE FROM " table " WHERE " column " = ?"
inline constexpr MessageColumn kMessageColumns[] = {
    {"source files", TREEFALL_COLUMN("sources", "packed"), IsPackedSource},
    {"code objects", TREEFALL_COLUMN("codes", "message"), Parses<v1::Code>},
    {"frames", TREEFALL_COLUMN("frames", "message"), Parses<v1::Frame>},
    {"origins", TREEFALL_COLUMN("origins", "message"), Parses<v1::Origin>},
    {"uploads", TREEFALL_COLUMN("uploads", "message"), Parses<v1::UploadedFile>},
    {"debug files", TREEFALL_COLUMN("debug_files", "message"), Parses<v1::UploadedFile>},
    {"keys of issues", "SELECT key FROM issues", "UPDATE issues SET key = x'' WHERE key = ?",
     Parses<v1::IssueKey>},
    {"changes of issues", TREEFALL_COLUMN("changes", "message"), Parses<v1::IssueChange>, 4},
};
#undef TREEFALL_COLUMN

}  // namespace treefall::sqlite
