#include "daemon/service/query/language/fields.h"

#include <algorithm>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"

namespace treefall {
namespace {

using Field = FilterTerm::Field;

constexpr std::pair<std::string_view, Field> kFields[] = {
    {"is", Field::kStatus},         {"issue", Field::kIssue},
    {"type", Field::kType},         {"project", Field::kProject},
    {"release", Field::kRelease},   {"environment", Field::kEnvironment},
    {"host", Field::kHost},         {"file", Field::kFile},
    {"function", Field::kFunction}, {"since", Field::kSince},
    {"until", Field::kUntil},
};

// What other trackers, and habit, call them.
constexpr std::pair<std::string_view, std::string_view> kOtherNames[] = {
    {"status", "is"},       {"state", "is"},        {"id", "issue"},      {"exception", "type"},
    {"version", "release"}, {"env", "environment"}, {"hostname", "host"}, {"server", "host"},
    {"path", "file"},       {"filename", "file"},   {"func", "function"}, {"after", "since"},
    {"before", "until"},    {"tag", "tag.NAME"},    {"tags", "tag.NAME"},
};

// How many letters must be added, dropped, changed or swapped to make one the other.
size_t EditDistance(std::string_view a, std::string_view b) {
  std::vector<std::vector<size_t>> cost(a.size() + 1, std::vector<size_t>(b.size() + 1));
  for (size_t i = 0; i <= a.size(); ++i) {
    for (size_t j = 0; j <= b.size(); ++j) {
      if (i == 0 || j == 0) {
        cost[i][j] = i + j;
        continue;
      }
      cost[i][j] = std::min({cost[i - 1][j] + 1, cost[i][j - 1] + 1,
                             cost[i - 1][j - 1] + (a[i - 1] == b[j - 1] ? 0 : 1)});
      if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1]) {
        cost[i][j] = std::min(cost[i][j], cost[i - 2][j - 2] + 1);
      }
    }
  }
  return cost[a.size()][b.size()];
}

}  // namespace

std::optional<Field> FieldNamed(std::string_view name) {
  const std::string lower = absl::AsciiStrToLower(std::string(name));
  if (lower.starts_with(kTagPrefix) && lower.size() > kTagPrefix.size()) return Field::kTag;
  for (const auto& [known, field] : kFields) {
    if (lower == known) return field;
  }
  return std::nullopt;
}

std::string GuessField(std::string_view name) {
  if (name == kTagPrefix) return "tag.NAME";
  if (name.starts_with("tags.")) return "tag" + std::string(name.substr(name.find('.')));
  for (const auto& [other, known] : kOtherNames) {
    if (name == other) return std::string(known);
  }
  for (const auto& [known, field] : kFields) {
    const size_t slips = (known.size() + 1) / 4;  // None in "is", one in "host", two in "release".
    if (EditDistance(name, known) <= slips) return std::string(known);
  }
  return "";
}

std::string ListFields() {
  std::string list;
  for (const auto& [name, field] : kFields) list.append(name).append(": ");
  return list.append(kTagPrefix).append("NAME:");
}

}  // namespace treefall
