#include "analysis/grouping/key_inputs.h"

#include <re2/re2.h>

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "analysis/grouping/key_parts.h"
#include "analysis/grouping/stable_names.h"
#include "common/in_app/java.h"
#include "common/messages/message_shape.h"
#include "common/messages/message_words.h"

namespace treefall {
namespace {

// A minifier gives short names. A capital letter inside a sentence usually starts data.
std::string UnminifiedWords(std::string_view message) {
  constexpr size_t kMaxMinifiedBytes = 2;
  static const RE2 property(R"(\((?:reading|setting) '(\w+)'\))", RE2::Latin1);
  std::string name;
  RE2::PartialMatch({message.data(), message.size()}, property, &name);
  const std::string shape = MessageShape(message) + " " + KeyText(name);
  std::string words;
  for (std::string_view text(shape); !text.empty();) {
    const std::string_view word = TakeWord(text);
    if (word.size() > kMaxMinifiedBytes && (words.empty() || !absl::ascii_isupper(word[0])))
      AppendWord(word, words);
  }
  return words;
}

std::string FirstMatch(const std::string& text, const RE2& pattern) {
  std::string match;
  RE2::PartialMatch(text, pattern, &match);
  return KeyText(match);
}

// The last class of the application that a JVM library's message names, such as the one that it
// could not read from JSON. An earlier one is more often the class of the data.
std::string ApplicationClassIn(const std::string& message) {
  static const RE2 name(R"((?:^|[^\w./@])((?:[a-z]\w*\.){2,}[A-Z][\w$]*))", RE2::Latin1);
  constexpr size_t kMaxBytesRead = 4096;
  re2::StringPiece rest(message.data(), std::min(message.size(), kMaxBytesRead));
  std::string last;
  for (std::string found; RE2::FindAndConsume(&rest, name, &found);) {
    if (IsJavaClassInApp(found)) last = found;
  }
  return KeyText(StableModule("java", last));
}

std::string_view ValueOf(const google::protobuf::RepeatedPtrField<v1::Pair>& pairs,
                         std::string_view name) {
  const auto found = std::ranges::find(pairs, name, &v1::Pair::name);
  return found != pairs.end() ? std::string_view(found->value()) : "";
}

std::string PathPrefixOf(const v1::Report& report) {
  static const RE2 prefix(R"(^(?:\w+://[^/]*)?((?:/api|/v\d+)*/[a-z_-]+)(?:[/?#]|$))", RE2::Latin1);
  return FirstMatch(std::string(ValueOf(report.details(), "request.url")), prefix);
}

// The part of a native crash's message that tells its cause from other causes.
std::string CauseOfDeath(const v1::Exception& exception) {
  const std::string& message = exception.message();
  if (exception.type() == "panic") return FixedWords(message, false);
  if (exception.type().ends_with("Sanitizer")) {
    static const RE2 kind(R"(^(.*?)(?: on |: |\n|$))", RE2::Latin1);
    return MessageShape(FirstMatch(message, kind));
  }
  if (exception.type() != "SIGABRT" && exception.type() != "SIGKILL") return "";
  static const RE2 assertion(R"((?s)Assertion [`'](.*)' failed)", RE2::Latin1);
  if (std::string condition = FirstMatch(message, assertion); !condition.empty()) return condition;
  // What follows the first part is the program's own text, which may have data in it.
  static const RE2 with_text(R"((?s)^(uncaught .*?|panicked)(?:: (.*))?$)", RE2::Latin1);
  if (std::string kind, text; RE2::FullMatch(message, with_text, &kind, &text))
    return KeyText(absl::StrCat(kind, " ", FixedWords(text, false)));
  static const RE2 fixed(
      R"(^(Fatal Python error.*|Check failed: .*?|assertion .*? failed|\w+ virtual method called))"
      R"((?: \(|: |\n|$))",
      RE2::Latin1);
  if (const std::string kind = FirstMatch(message, fixed); !kind.empty()) return MessageShape(kind);
  return message.find(" was killed by ") != std::string::npos ? std::string(kKilledFromOutside)
                                                              : "";
}

std::string NameOfKeyDetail(KeyDetail detail) {
  constexpr const char* kNames[] = {"shape ", "words ", "path "};
  return absl::StrCat(kNames[static_cast<int>(detail.form)], detail.exception);
}

}  // namespace

std::string KeyMessage(const v1::Report& report, const v1::Exception& exception) {
  const std::string& message = exception.message();
  if (message.empty() || !exception.children().empty() || !exception.stack_text().empty() ||
      IsRemoteTraceback(exception)) {
    return "";
  }
  if (IsMessage(exception)) return report.fingerprint().empty() ? MessageShape(message) : "";
  if (exception.stand_in()) return CauseOfDeath(exception);
  const std::string_view language = LanguageOf(report, exception);
  // By Go's convention, a message starts with the operation that failed.
  const bool is_go = language == "go";
  if (!exception.has_stack() && !(is_go && exception.has_cause())) return MessageShape(message);
  if (language == "python") return "";
  if (language == "java" &&
      !report.stacks(static_cast<int>(exception.stack())).frames().rbegin()->in_app()) {
    if (std::string name = ApplicationClassIn(message); !name.empty()) return name;
  }
  // The JVM names the method or the field that it could not reach.
  static const RE2 member(R"re(^Cannot (?:invoke|read field|assign field) "([^"]*)")re",
                          RE2::Latin1);
  const std::string name =
      exception.type() == "NullPointerException" ? FirstMatch(message, member) : "";
  return !name.empty() ? name : FixedWords(message, is_go);
}

std::string_view LanguageOf(const v1::Report& report, const v1::Exception& exception) {
  if (report.stacks().empty()) return "";
  const auto& frames = report.stacks(static_cast<int>(exception.stack())).frames();
  return frames.empty() ? std::string_view("python") : frames.rbegin()->language();
}

bool IsRemoteTraceback(const v1::Exception& exception) {
  return exception.type().ends_with("RemoteTraceback");
}

std::string_view ServiceOf(const v1::Report& report) { return ValueOf(report.tags(), "service"); }

std::string_view TransactionOf(const v1::Report& report) {
  if (!report.transaction().empty()) return report.transaction();
  const std::string_view task = ValueOf(report.tags(), "task");
  return !task.empty() ? task : ValueOf(report.tags(), "route");
}

v1::Pair MakeKeyDetail(const v1::Report& report, KeyDetail detail) {
  using Form = KeyDetail::Form;
  const std::string& message = report.exceptions(static_cast<int>(detail.exception)).message();
  v1::Pair pair;
  pair.set_name(NameOfKeyDetail(detail));
  pair.set_value(detail.form == Form::kShape        ? MessageShape(message)
                 : detail.form == Form::kUnminified ? UnminifiedWords(message)
                                                    : PathPrefixOf(report));
  return pair;
}

OutlineDetails::OutlineDetails(const v1::Report& outline) {
  for (const v1::Pair& detail : outline.details()) values_[detail.name()] = &detail.value();
}

const std::string* OutlineDetails::Find(KeyDetail detail) {
  const auto found = values_.find(NameOfKeyDetail(detail));
  if (found != values_.end()) return found->second;
  missing_.insert(detail);
  return nullptr;
}

}  // namespace treefall
