#include "storage/clickhouse/db/sql.h"

#include <bit>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"

namespace treefall::clickhouse {
namespace {

static_assert(std::endian::native == std::endian::little, "as RowBinary is");

// With more values than this, a string that the server splits parses five times as fast as a list.
constexpr size_t kMaxListedValues = 32;

std::string InSplit(const std::string& column, const char* convert, const std::string& joined) {
  return absl::StrCat(column, " IN (SELECT ", convert, "(arrayJoin(splitByChar(',', '", joined,
                      "'))) AS item)");
}

// `identity` is the condition that changes nothing: true for AND, and false for OR.
std::string JoinConditions(std::vector<std::string> conditions, const char* word,
                           const char* identity) {
  std::erase(conditions, identity);
  std::erase(conditions, "");
  if (conditions.size() < 2) return conditions.empty() ? identity : conditions.front();
  return absl::StrCat("((", absl::StrJoin(conditions, absl::StrCat(") ", word, " (")), "))");
}

}  // namespace

std::string Quoted(std::string_view bytes) {
  std::string literal = "'";
  for (const char c : bytes) {
    if (absl::ascii_isalnum(c)) {
      literal.push_back(c);
    } else {
      absl::StrAppend(&literal, "\\x", absl::Hex(static_cast<uint8_t>(c), absl::kZeroPad2));
    }
  }
  return literal + "'";
}

std::string In(const std::string& column, std::span<const uint64_t> values) {
  if (values.empty()) return "0";
  const std::string joined = absl::StrJoin(values, ",");
  return values.size() > kMaxListedValues ? InSplit(column, "toUInt64", joined)
                                          : absl::StrCat(column, " IN (", joined, ")");
}

std::string In(const std::string& column, std::span<const std::string> values) {
  if (values.empty()) return "0";
  const bool is_long = values.size() > kMaxListedValues;
  const std::string joined = absl::StrJoin(values, ",", [&](std::string* to, const auto& value) {
    to->append(is_long ? absl::BytesToHexString(value) : Quoted(value));
  });
  return is_long ? InSplit(column, "unhex", joined) : absl::StrCat(column, " IN (", joined, ")");
}

std::string Within(const std::string& column, const TimeRange& range) {
  if (range.empty()) return "0";
  return AllOf({range.first == INT64_MIN ? "" : absl::StrCat(column, " >= ", range.first),
                range.last == INT64_MAX ? "" : absl::StrCat(column, " <= ", range.last)});
}

std::string AllOf(const std::vector<std::string>& conditions) {
  return JoinConditions(conditions, "AND", "1");
}

std::string AnyOf(const std::vector<std::string>& conditions) {
  return JoinConditions(conditions, "OR", "0");
}

std::string LookUp(const std::string& key, const std::map<uint64_t, uint64_t>& values,
                   const std::string& otherwise) {
  if (values.empty()) return otherwise;
  std::string from, to;
  for (const auto& [each, value] : values) {
    absl::StrAppend(&from, from.empty() ? "" : ",", each);
    absl::StrAppend(&to, to.empty() ? "" : ",", value);
  }
  return absl::StrCat("transform(", key, ", [", from, "], [", to, "], toUInt64(", otherwise, "))");
}

std::string Among(const std::string& key, std::span<const uint64_t> values) {
  std::map<uint64_t, uint64_t> ones;
  for (const uint64_t value : values) ones[value] = 1;
  return absl::StrCat("(", LookUp(key, ones, "0"), " = 1)");
}

std::string Select(const std::vector<std::string>& columns, char letter) {
  std::string sql = "SELECT ";
  for (size_t i = 0; i < columns.size(); ++i) {
    absl::StrAppend(&sql, i > 0 ? ", " : "", columns[i], " AS ", std::string(1, letter), i + 1);
  }
  return sql;
}

std::string Constant(const std::string& value) { return "materialize(" + value + ")"; }

std::string Union(const std::vector<std::string>& selects) {
  return absl::StrJoin(selects, " UNION ALL ");
}

std::string Floor(const std::string& value, int64_t step) {
  const std::string divisor = absl::StrCat("toInt64(", step, ")");
  return absl::StrCat("toInt64(intDiv(", value, ", ", divisor, ") - (", value, " % ", divisor,
                      " < 0))");
}

RowWriter& RowWriter::Number(uint64_t value) {
  bytes_.append(reinterpret_cast<const char*>(&value), sizeof(value));
  return *this;
}

RowWriter& RowWriter::Flag(bool value) {
  bytes_.push_back(value ? 1 : 0);
  return *this;
}

RowWriter& RowWriter::Text(std::string_view value) {
  Size(value.size());
  bytes_.append(value);
  return *this;
}

RowWriter& RowWriter::Size(size_t items) {
  for (; items >= 0x80; items >>= 7) bytes_.push_back(static_cast<char>(items | 0x80));
  bytes_.push_back(static_cast<char>(items));
  return *this;
}

std::string_view Row::Take(size_t bytes) {
  is_short_ = is_short_ || bytes > rest_.size();
  const std::string_view taken = rest_.substr(0, bytes);
  rest_.remove_prefix(taken.size());
  return taken;
}

uint64_t Row::Number() {
  uint64_t value = 0;
  Take(sizeof(value)).copy(reinterpret_cast<char*>(&value), sizeof(value));
  return value;
}

size_t Row::Size() {
  size_t size = 0;
  for (int shift = 0; shift < 64; shift += 7) {
    const std::string_view byte = Take(1);
    if (byte.empty()) break;
    size |= static_cast<size_t>(byte[0] & 0x7f) << shift;
    if ((byte[0] & 0x80) == 0) break;
  }
  is_short_ = is_short_ || size > rest_.size();
  return std::min(size, rest_.size());
}

std::string_view Row::Bytes() { return Take(Size()); }

}  // namespace treefall::clickhouse
