// Reads the TOML config file. A key is the name of a setting, with '-' or '_' between words. This
// is the only file that includes toml++.
#include <toml++/toml.h>

#include <algorithm>
#include <array>
#include <map>
#include <set>

#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "daemon/config/settings.h"

namespace treefall {
namespace {

// These settings are tables in the file, and inline TOML in a flag or a variable.
constexpr std::array kTableSettings = {"alerts", "mail"};

template <typename... Parts>
absl::Status ConfigError(const Parts&... parts) {
  return absl::InvalidArgumentError(absl::StrCat(parts...));
}

absl::StatusOr<toml::table> Parse(const std::string& file, std::string_view text) try {
  return toml::parse(text, file);
} catch (const toml::parse_error& error) {
  return ConfigError(file, ":", error.source().begin.line, ": ", std::string(error.description()),
                     "; write TOML in UTF-8, such as: grpc = \"127.0.0.1:7411\"");
}

absl::StatusOr<GivenValues> ValuesIn(const std::string& file, const toml::table& table) {
  GivenValues values;
  for (const auto& [key, node] : table) {
    if (std::ranges::count(kTableSettings, key.str()) > 0) continue;
    const std::string line = absl::StrCat(file, ":", key.source().begin.line, ": ");
    std::string name(key.str());
    std::ranges::replace(name, '_', '-');
    const auto setting =
        std::ranges::find_if(AllSettings(), [&](const Setting& row) { return name == row.name; });
    if (setting == AllSettings().end()) {
      return ConfigError(line, "unknown key ", Quote(key.str()),
                         "; the keys are the flags that `treefalld --help` lists");
    }
    GivenValue value{.place = line + name};
    if (const auto* string = node.as_string()) {
      value.text = string->get();
    } else if (const auto* integer = node.as_integer()) {
      value.text = std::to_string(integer->get());
    } else if (const auto* boolean = node.as_boolean()) {
      value.text = boolean->get() ? "true" : "false";
    } else if (node.is_array() && setting->placeholder != nullptr &&
               setting->placeholder == std::string_view("LIST")) {
      for (const toml::node& item : *node.as_array()) {
        if (!item.is_string()) return ConfigError(value.place, " must list strings in quotes");
        absl::StrAppend(&value.text, value.text.empty() ? "" : ",", item.as_string()->get());
      }
    } else {
      return ConfigError(value.place, " must be a string in quotes, a whole number, true or false");
    }
    if (!values.emplace(name, value).second)
      return ConfigError(value.place, " is set twice; keep one");
  }
  return values;
}

// Reads the values of one TOML table. It remembers the first error, and which keys were read.
class TableReader {
 public:
  explicit TableReader(const toml::node& table) : table_(table) {
    if (!table.is_table()) Fail("", "write [mail] and [[alerts]] as tables");
    for (const auto& [key, node] : table.is_table() ? *table.as_table() : none_) {
      std::string name(key.str());
      std::ranges::replace(name, '_', '-');
      nodes_[name] = &node;
    }
  }

  void Fail(const std::string& key, const std::string& message) {
    const auto found = nodes_.find(key);
    const toml::node& node = found != nodes_.end() ? *found->second : table_;
    status_.Update(
        absl::InvalidArgumentError(absl::StrCat(*node.source().path, ":", node.source().begin.line,
                                                ": ", key, key.empty() ? "" : " ", message)));
  }

  std::string Text(const std::string& key) {
    const toml::node* node = Find(key);
    if (node != nullptr && !node->is_string()) Fail(key, "must be a string in quotes");
    return node != nullptr ? node->value_or(std::string()) : "";
  }

  // A single string is accepted as a list of one.
  std::vector<std::string> List(const std::string& key) {
    const toml::node* node = Find(key);
    if (node == nullptr) return {};
    if (!node->is_array()) return {Text(key)};
    std::vector<std::string> items;
    for (const toml::node& item : *node->as_array()) items.push_back(item.value_or(std::string()));
    if (items.empty()) Fail(key, "is an empty list");
    return items;
  }

  // Returns the contents of the PEM file that the value names.
  std::string Certificates(const std::string& key) {
    if (Find(key) == nullptr) return "";
    const absl::StatusOr<std::string> pem = ReadTextFile(Text(key));
    if (!pem.ok()) {
      Fail(key, absl::StrCat("is wrong: ", pem.status().message()));
    } else if (!absl::StrContains(*pem, "-----BEGIN CERTIFICATE-----")) {
      Fail(key, "names a file that has no certificate in PEM");
    }
    return pem.value_or("");
  }

  void Count(const std::string& key, int64_t& count) {
    constexpr int64_t kMaxCount = 1'000'000'000;
    const toml::node* node = Find(key);
    if (node != nullptr) count = node->value_exact<int64_t>().value_or(0);
    if (count < 1 || count > kMaxCount) Fail(key, "must be a whole number from 1");
  }

  void Duration(const std::string& key, std::chrono::seconds& duration) {
    const toml::node* node = Find(key);
    if (node == nullptr) return;
    const std::string text = node->value_or(std::string("?"));
    const int unit = text.ends_with('s')   ? 1
                     : text.ends_with('m') ? 60
                     : text.ends_with('h') ? 3600
                                           : 0;
    int count = 0;
    if (unit == 0 || !absl::SimpleAtoi(text.substr(0, text.size() - 1), &count)) count = 0;
    duration = std::chrono::seconds(int64_t{count} * unit);
    if (count < 1 || duration > std::chrono::hours(24)) {
      Fail(key, R"(must be a time such as "30s", "5m" or "2h", of at most a day)");
    }
  }

  // An unknown key takes precedence over other errors, as a misspelling may be why a key is
  // missing.
  absl::Status Finish() {
    for (const auto& [key, node] : nodes_) {
      if (known_.contains(key)) continue;
      status_ = absl::OkStatus();
      Fail(key, "is no key here; those are " + absl::StrJoin(known_, ", "));
      break;
    }
    return status_;
  }

 private:
  const toml::node* Find(const std::string& key) {
    known_.insert(key);
    const auto found = nodes_.find(key);
    return found != nodes_.end() ? found->second : nullptr;
  }

  const toml::node& table_;
  const toml::table none_;
  std::map<std::string, const toml::node*> nodes_;
  std::set<std::string> known_;
  absl::Status status_;
};

bool IsUrl(const std::string& text, const std::string& scheme) {
  return (text.starts_with(scheme + "://") || text.starts_with(scheme + "s://")) &&
         !text.ends_with("//") && std::ranges::all_of(text, [](char c) { return c > ' '; });
}

bool IsMailAddress(const std::string& text) {
  return std::ranges::count(text, '@') == 1 && text.front() != '@' && text.back() != '@' &&
         std::ranges::all_of(text,
                             [](char c) { return c > ' ' && c != '<' && c != '>' && c != ','; });
}

absl::StatusOr<alerts::MailServer> ReadMail(TableReader table) {
  alerts::MailServer mail{table.Text("server"), table.Text("from"), table.Text("user"),
                          table.Text("password"), table.Certificates("ca")};
  if (!IsUrl(mail.url, "smtp"))
    table.Fail("server", "must be smtp://HOST:PORT or smtps://HOST:PORT");
  if (!IsMailAddress(mail.from)) table.Fail("from", "must be one bare mail address");
  TREEFALL_TRY(table.Finish());
  return mail;
}

alerts::Rule ReadRule(TableReader& table, const alerts::MailServer& mail,
                      const SettingValidators& validators) {
  alerts::Rule rule{.name = table.Text("name"),
                    .query = table.Text("query"),
                    .webhook = table.Text("webhook"),
                    .ca = table.Certificates("ca"),
                    .to = table.List("to"),
                    .mail = mail};
  if (const std::vector<std::string> on = table.List("on"); !on.empty()) {
    rule.on_new = rule.on_regressed = rule.on_spike = false;
    for (const std::string& event : on) {
      (event == "new" ? rule.on_new : event == "spike" ? rule.on_spike : rule.on_regressed) = true;
      if (event != "new" && event != "regressed" && event != "spike") {
        table.Fail("on", "has " + Quote(event) + "; the events are new, regressed and spike");
      }
    }
  }
  if (const absl::Status status = validators.query(rule.query); !status.ok()) {
    table.Fail("query", absl::StrCat("is wrong: ", status.message()));
  }
  const std::string format = table.Text("format");
  rule.is_slack = format == "slack";
  if (!format.empty() && format != "json" && !rule.is_slack)
    table.Fail("format", "must be json or slack");
  if (rule.webhook.empty() && rule.to.empty()) table.Fail("", "an alert needs `webhook` or `to`");
  if (!rule.webhook.empty() && !IsUrl(rule.webhook, "http")) {
    table.Fail("webhook", "must be an http:// or https:// URL");
  }
  if (!rule.ca.empty() && rule.webhook.empty()) {
    table.Fail("ca", "is for a webhook; give the mail server's in [mail]");
  }
  if (!std::ranges::all_of(rule.to, IsMailAddress)) table.Fail("to", "must be bare mail addresses");
  if (!rule.to.empty() && mail.url.empty())
    table.Fail("to", "needs a [mail] table with `server` and `from`");
  table.Count("limit", rule.limit);
  if (rule.limit > 1000) table.Fail("limit", "must be at most 1000");
  table.Duration("window", rule.window);
  table.Count("spike-reports", rule.spike_reports);
  table.Count("spike-factor", rule.spike_factor);
  table.Duration("spike-window", rule.spike_window);
  return rule;
}

// `alerts` and `mail_table` may be null.
absl::StatusOr<std::vector<alerts::Rule>> ReadAlertRules(const toml::node* alerts,
                                                         const toml::node* mail_table,
                                                         const SettingValidators& validators) {
  alerts::MailServer mail;
  if (mail_table != nullptr) {
    TREEFALL_ASSIGN(mail, ReadMail(TableReader(*mail_table)));
  }
  std::vector<const toml::node*> tables;
  if (alerts != nullptr && alerts->is_array()) {
    for (const toml::node& each : *alerts->as_array()) tables.push_back(&each);
  } else if (alerts != nullptr) {
    tables.push_back(alerts);
  }
  std::vector<alerts::Rule> rules;
  std::set<std::string> names;
  for (const toml::node* node : tables) {
    TableReader table(*node);
    alerts::Rule rule = ReadRule(table, mail, validators);
    if (rule.name.empty()) rule.name = std::to_string(names.size() + 1);
    if (!names.insert(rule.name).second) table.Fail("name", "is another alert's too");
    TREEFALL_TRY(table.Finish());
    if (!rule.webhook.empty()) rules.emplace_back(rule).to.clear();
    if (!rule.to.empty()) rules.emplace_back(rule).webhook.clear();
  }
  return rules;
}

}  // namespace

absl::StatusOr<std::vector<alerts::Rule>> ReadConfig(const std::string& file, GivenValues& given,
                                                     const SettingValidators& validators) {
  TREEFALL_ASSIGN(const std::string text, file.empty() ? std::string() : ReadTextFile(file));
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
  given.merge(values);
  return ReadAlertRules(node("alerts"), node("mail"), validators);
}

}  // namespace treefall
