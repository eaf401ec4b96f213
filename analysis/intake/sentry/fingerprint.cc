#include "analysis/intake/sentry/fingerprint.h"

#include <re2/re2.h>

#include <map>
#include <optional>
#include <string_view>

#include "absl/strings/str_cat.h"
#include "analysis/grouping/issue_key.h"
#include "analysis/grouping/key_inputs.h"
#include "analysis/grouping/key_parts.h"
#include "analysis/grouping/message_shape.h"
#include "analysis/grouping/stable_names.h"

namespace treefall::intake {
namespace {

// A variable is a whole part. Inside other text, Sentry leaves it as it is.
std::optional<std::string> VariableIn(const std::string& part) {
  static const RE2 variable(R"(\{\{\s*(\S+)\s*\}\})", RE2::Latin1);
  std::string name;
  return RE2::FullMatch(part, variable, &name) ? std::optional(name) : std::nullopt;
}

// A long value keeps its start and a hash, since a fingerprint can repeat a variable many times.
std::string FingerprintText(const std::string& masked) {
  if (masked.size() <= kMaxKeyTextBytes) return masked;
  return absl::StrCat(KeyText(masked), absl::Hex(KeyHash().Add(masked).value()));
}

// The values of Sentry's variables for one event.
class FingerprintVariables {
 public:
  FingerprintVariables(const Json& event, const FingerprintInputs& inputs, Masker& masker,
                       const v1::Report& report)
      : masker_(masker) {
    const v1::Exception& root = report.exceptions(0);
    const Json& frame = inputs.crash_frame;
    const std::string& language = frame["platform"].Or(event["platform"]).text();
    const std::string function = KeyText(frame["function"].text());
    const std::string& package = frame["package"].text();
    const std::string& level = event["level"].text();
    Define({"type", "error.type"}, root.type(), "type");
    Define({"value", "error.value"}, root.stand_in() ? "" : root.message(), "value");
    Define({"message"}, inputs.message.empty() ? root.message() : inputs.message, "message");
    Define({"transaction"}, event["transaction"].text(), "transaction");
    Define({"function", "stack.function"},
           IsJavaScript(language) ? function : StableFunction(language, function), "function");
    Define({"module", "stack.module"}, StableModule(language, KeyText(frame["module"].text())),
           "module");
    Define({"package", "stack.package"}, package.substr(package.find_last_of("/\\") + 1),
           "package");
    Define({"path", "stack.abs_path"}, frame["abs_path"].Or(frame["filename"]).text(), "abs-path");
    Define({"stack.filename"}, frame["filename"].Or(frame["abs_path"]).text(), "filename");
    Define({"logger"}, event["logger"].text(), "logger");
    Define({"level", "tags.level"}, level.empty() ? "error" : level, "level");
    // Sentry turns these fields into tags.
    for (const char* name : {"environment", "server_name", "logger", "transaction"})
      DefineTag(name, event[name].text());
    for (const std::string name : {"release", "dist"}) {
      DefineTag(name, event[name].text());
      DefineTag("sentry:" + name, event[name].text());
    }
    for (const v1::Pair& tag : report.tags()) DefineTag(tag.name(), tag.value());
  }

  // Returns nothing for an unknown variable.
  std::optional<std::string> Find(const std::string& name) const {
    if (const auto found = values_.find(name); found != values_.end()) return found->second;
    if (!name.starts_with(kTagPrefix)) return std::nullopt;
    return "<no-value-for-tag-" + name.substr(kTagPrefix.size()) + ">";
  }

 private:
  static constexpr std::string_view kTagPrefix = "tags.";

  void Define(std::initializer_list<const char*> names, const std::string& value,
              const char* placeholder) {
    const std::string text = value.empty() ? absl::StrCat("<no-", placeholder, ">")
                                           : FingerprintText(masker_.Masked(value));
    for (const char* name : names) values_.emplace(name, text);
  }

  void DefineTag(const std::string& name, const std::string& value) {
    if (!value.empty())
      values_.emplace(std::string(kTagPrefix) + name, FingerprintText(masker_.Masked(value)));
  }

  Masker& masker_;
  std::map<std::string, std::string> values_;
};

}  // namespace

void AddFingerprint(const Json& event, const FingerprintInputs& inputs, Masker& masker,
                    v1::Report& report) {
  const bool is_message = report.exceptions(0).stand_in();
  std::optional<FingerprintVariables> variables;
  bool has_default = event["fingerprint"].items().empty(), has_others = false;
  for (const Json& part : event["fingerprint"].items()) {
    const std::optional<std::string> name = VariableIn(part.text());
    if (name == "default") {
      has_default = true;
      if (!is_message) report.add_fingerprint(kDefaultFingerprint);
      continue;
    }
    has_others = true;
    if (name && !variables) variables.emplace(event, inputs, masker, report);
    const std::optional<std::string> value = name ? variables->Find(*name) : std::nullopt;
    report.add_fingerprint(value ? *value : masker.Masked(part.text()));
  }
  if (!has_others) report.clear_fingerprint();
  if (!has_default) return;
  // A message is identified by its format string, whatever its arguments and its stack are.
  if (is_message) report.add_fingerprint(MessageShape(masker.Masked(inputs.format)));
  // The key of an error with no stack has its service, unless there is a fingerprint to hold it.
  const bool needs_service = is_message || (has_others && report.stacks().empty());
  if (needs_service && !ServiceOf(report).empty())
    report.add_fingerprint(KeyText(ServiceOf(report)));
}

}  // namespace treefall::intake
