// Pieces of SQL that ClickHouse 18.16 and today's both take, and rows in its RowBinary format.
// The old one has no parameters, so users' text enters a statement only through Quoted and In.
#pragma once

#include <cstdint>
#include <initializer_list>
#include <map>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "storage/model/time_ranges.h"

namespace treefall::clickhouse {

// A literal of any bytes, in which all but letters and digits are escaped.
std::string Quoted(std::string_view bytes);

std::string In(const std::string& column, std::span<const uint64_t> values);
std::string In(const std::string& column, std::span<const std::string> values);
std::string Within(const std::string& column, const TimeRange& range);

// Empty parts are left out. All of none is true, and any of none false.
std::string AllOf(const std::vector<std::string>& conditions);
std::string AnyOf(const std::vector<std::string>& conditions);

// A mutation may have no subquery, and a long IN takes long to parse. These two need neither.
std::string LookUp(const std::string& key, const std::map<uint64_t, uint64_t>& values,
                   const std::string& otherwise);
std::string Among(const std::string& key, std::span<const uint64_t> values);

// Names the columns c1, c2 and so on: an alias with a column's name would hide that column.
std::string Select(const std::vector<std::string>& columns, char letter = 'c');
// The old ClickHouse can't pass on a constant column that one shard has aggregated.
std::string Constant(const std::string& value);
std::string Union(const std::vector<std::string>& selects);

// Rounded down, also before 1970.
std::string Floor(const std::string& value, int64_t step);

// Appends to the body of an INSERT.
class RowWriter {
 public:
  explicit RowWriter(std::string& bytes) : bytes_(bytes) {}

  // For an Int64 or a UInt64.
  RowWriter& Number(uint64_t value);
  RowWriter& Flag(bool value);
  RowWriter& Text(std::string_view value);
  // Starts an array, whose items follow.
  RowWriter& Size(size_t items);

 private:
  std::string& bytes_;
};

// Reads the columns of an answer in turn. Every number that is selected must have 64 bits.
class Row {
 public:
  explicit Row(std::string_view bytes) : rest_(bytes) {}

  uint64_t Number();
  int64_t Signed() { return static_cast<int64_t>(Number()); }
  TimeRange Range() { return {Signed(), Signed()}; }
  // It lasts as long as the callback that was given the row.
  std::string_view Bytes();
  std::string Text() { return std::string(Bytes()); }
  size_t Size();

  bool has_more() const { return !rest_.empty(); }
  // Whether more was read than there was.
  bool is_short() const { return is_short_; }

 private:
  std::string_view Take(size_t bytes);

  std::string_view rest_;
  bool is_short_ = false;
};

}  // namespace treefall::clickhouse
