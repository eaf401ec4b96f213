#include "daemon/config_file.h"

#include <toml++/toml.h>

#include <algorithm>
#include <cerrno>
#include <fstream>
#include <system_error>

#include "absl/strings/str_cat.h"
#include "daemon/alert_config.h"
#include "daemon/quote.h"
#include "storage/status_macros.h"

namespace treefall {
namespace {

constexpr size_t kLargestFile = size_t{1} << 20;

template <typename... Parts>
absl::Status Wrong(const Parts&... parts) {
  return absl::InvalidArgumentError(absl::StrCat(parts...));
}

absl::StatusOr<std::string> ReadText(const std::string& file) {
  std::ifstream stream(file, std::ios::binary);
  std::string text(kLargestFile + 1, '\0');
  if (!stream || stream.read(text.data(), std::ssize(text)).bad()) {
    return Wrong("cannot read ", file, " (", std::generic_category().message(errno),
                 "); give a TOML file in --config");
  }
  text.resize(stream.gcount());
  if (text.size() > kLargestFile)
    return Wrong(file, " is over 1 MiB; give a TOML file in --config");
  if (text.find('\0') != std::string::npos) {
    return Wrong(file, " is UTF-16 or is not text; save it as UTF-8, which TOML requires");
  }
  return text;
}

absl::StatusOr<toml::table> Parse(const std::string& file, std::string_view text) try {
  return toml::parse(text);
} catch (const toml::parse_error& error) {
  return Wrong(file, ":", error.source().begin.line, ": ", std::string(error.description()),
               "; write TOML in UTF-8, such as: grpc = \"127.0.0.1:7411\"");
}

}  // namespace

absl::StatusOr<Config> ReadConfigFile(const std::string& file) {
  TREEFALL_ASSIGN(const std::string text, ReadText(file));
  TREEFALL_ASSIGN(const toml::table table, Parse(file, text));
  GivenValues values;
  for (const auto& [key, node] : table) {
    if (key == "alerts" || key == "mail") continue;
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
    } else {
      return Wrong(value.place, " must be a string in quotes, or a whole number");
    }
    if (!values.emplace(name, value).second) return Wrong(value.place, " is set twice; keep one");
  }
  TREEFALL_ASSIGN(std::vector<alerts::Rule> rules, ReadAlertRules(file, table));
  return Config{std::move(values), std::move(rules)};
}

}  // namespace treefall
