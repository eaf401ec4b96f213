// Builds SQL that both ClickHouse 18.16 and current versions accept, and encodes RowBinary rows.
// 18.16 has no query parameters, so users' text must enter a statement through Quoted or In.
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

// Returns a string literal, with every byte escaped except letters and digits.
std::string Quoted(std::string_view bytes);

std::string In(const std::string& column, std::span<const uint64_t> values);
std::string In(const std::string& column, std::span<const std::string> values);
std::string Within(const std::string& column, const TimeRange& range);

// Empty conditions are ignored. With no conditions, AllOf is true and AnyOf is false.
std::string AllOf(const std::vector<std::string>& conditions);
std::string AnyOf(const std::vector<std::string>& conditions);

// A map lookup and a set test for mutations, which allow no subquery and parse a long IN slowly.
std::string LookUp(const std::string& key, const std::map<uint64_t, uint64_t>& values,
                   const std::string& otherwise);
std::string Among(const std::string& key, std::span<const uint64_t> values);

// Names the columns c1, c2 and so on: an alias with a column's name would hide that column.
std::string Select(const std::vector<std::string>& columns, char letter = 'c');
// Wraps a constant column, which old ClickHouse cannot pass on once a shard has aggregated it.
std::string Constant(const std::string& value);
std::string Union(const std::vector<std::string>& selects);

// Divides and rounds down, also for negative values such as times before 1970.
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
  // The result is valid until the callback that received the row returns.
  std::string_view Bytes();
  std::string Text() { return std::string(Bytes()); }
  size_t Size();

  bool has_more() const { return !rest_.empty(); }
  // Whether a read went past the end of the answer.
  bool is_short() const { return is_short_; }

 private:
  std::string_view Take(size_t bytes);

  std::string_view rest_;
  bool is_short_ = false;
};

}  // namespace treefall::clickhouse
