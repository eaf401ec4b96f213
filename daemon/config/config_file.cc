#include "daemon/config/config_file.h"

#include <toml++/toml.h>

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "daemon/config/alert_config.h"
#include "daemon/config/setting_values.h"

namespace treefall {
namespace {

template <typename... Parts>
absl::Status Wrong(const Parts&... parts) {
  return absl::InvalidArgumentError(absl::StrCat(parts...));
}

absl::StatusOr<toml::table> Parse(const std::string& file, std::string_view text) try {
  return toml::parse(text, file);
} catch (const toml::parse_error& error) {
  return Wrong(file, ":", error.source().begin.line, ": ", std::string(error.description()),
               "; write TOML in UTF-8, such as: grpc = \"127.0.0.1:7411\"");
}

absl::StatusOr<GivenValues> ValuesIn(const std::string& file, const toml::table& table) {
  GivenValues values;
  for (const auto& [key, node] : table) {
    if (std::ranges::count(kTableSettings, key.str()) > 0) continue;
    const std::string line = absl::StrCat(file, ":", key.source().begin.line, ": ");
    std::string name(key.str());
    std::ranges::replace(name, '_', '-');
    if (std::ranges::none_of(AllSettings(), [&](const Setting& row) { return name == row.name; })) {
      return Wrong(line, "unknown key ", Quote(key.str()),
                   "; the keys are the flags that `treefalld --help` lists");
    }
    GivenValue value{.place = line + name};
    if (const auto* string = node.as_string()) {
      value.text = string->get();
    } else if (const auto* integer = node.as_integer()) {
      value.text = std::to_string(integer->get());
    } else if (const auto* boolean = node.as_boolean()) {
      value.text = boolean->get() ? "true" : "false";
    } else {
      return Wrong(value.place, " must be a string in quotes, a whole number, true or false");
    }
    if (!values.emplace(name, value).second) return Wrong(value.place, " is set twice; keep one");
  }
  return values;
}

}  // namespace

absl::StatusOr<Config> ReadConfig(const std::string& file, GivenValues given) {
  std::string text;
  if (!file.empty()) TREEFALL_TRY(setting::SetContents(file, text));
  TREEFALL_ASSIGN(const toml::table table, Parse(file, text));
  TREEFALL_ASSIGN(GivenValues values, ValuesIn(file, table));
  std::map<std::string, toml::table> inline_tables;
  for (const char* name : kTableSettings) {
    if (const auto found = given.find(name); found != given.end()) {
      TREEFALL_ASSIGN(inline_tables[name],
                      Parse(found->second.place, absl::StrCat(name, " = ", found->second.text)));
    }
  }
  const auto node = [&](const char* name) {
    return inline_tables.contains(name) ? inline_tables[name].get(name) : table.get(name);
  };
  TREEFALL_ASSIGN(std::vector<alerts::Rule> rules, ReadAlertRules(node("alerts"), node("mail")));
  given.merge(values);
  return Config{std::move(given), std::move(rules)};
}

}  // namespace treefall
