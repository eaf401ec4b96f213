// Reads the records of a damaged database straight from its pages. SQLite gives up on a whole file
// if its header or schema is damaged or its end is missing, and on a whole table if its root is.
// Its own recovery code is only in the sqlite3 shell. The format is
// https://sqlite.org/fileformat.html.
#pragma once

#include <cstdint>
#include <filesystem>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

// A database file with the commits in its write-ahead log. Neither file is written or locked.
class PageFile {
 public:
  // Receives a row of a table or an entry of an index. `rowid` is absent for an index and for a
  // table WITHOUT ROWID. The values are valid only during the call.
  using Visitor =
      absl::FunctionRef<absl::Status(std::optional<int64_t> rowid, std::vector<Value>& values)>;

  // FailedPrecondition if another process has the database open.
  static absl::StatusOr<std::unique_ptr<PageFile>> Open(const std::filesystem::path& file);
  PageFile(const PageFile&) = delete;
  PageFile& operator=(const PageFile&) = delete;
  ~PageFile();

  // Both are 0 if the header is damaged.
  uint32_t application_id() const { return HeaderField(68); }
  uint32_t user_version() const { return HeaderField(60); }

  // Visits each readable record of the b-tree at page `root`, in no order. Returns whether the
  // whole tree was readable. It fails only if `visit` does.
  absl::StatusOr<bool> VisitTree(uint32_t root, Visitor visit) const;

 private:
  PageFile(int database, int log) : database_(database), log_(log) {}

  uint32_t HeaderField(size_t offset) const;
  void ReadLog();
  void ReadPointerMap();
  // Returns "" for a page that is missing, or that the disk cannot read.
  std::string Page(uint32_t number) const;
  // Returns the record in `cell`, with the part in its overflow pages. Sets `rowid` if `is_table`.
  std::optional<std::string> Payload(std::string_view cell, bool is_table,
                                     std::optional<int64_t>& rowid) const;

  const int database_, log_;
  size_t page_bytes_ = 4096;
  uint32_t pages_ = 0;
  std::map<uint32_t, int64_t> logged_;  // The offset in the log of each page's last version.
  // B-tree pages by their parent, from the pointer map. It leads past a damaged interior page.
  std::multimap<uint32_t, uint32_t> children_;
};

}  // namespace treefall::sqlite
