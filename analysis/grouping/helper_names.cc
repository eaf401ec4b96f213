#include "analysis/grouping/helper_names.h"

#include <algorithm>
#include <array>
#include <span>
#include <string>
#include <vector>

#include "analysis/grouping/stable_names.h"
#include "analysis/grouping/word_lists.h"

namespace treefall {
namespace {

constexpr std::string_view kRaiseVerbs = " raise throw rethrow die fail fatal panic abort bail ";
constexpr std::string_view kCheckVerbs =
    " require ensure assert invariant must precondition need insist demand guard unwrap ";
// These name a helper only with a word of kCheckNouns, since `Token.verify` does work of its own.
constexpr std::string_view kWeakCheckVerbs = " check verify expect validate ";
// What may follow the verb in a helper's name. A noun of the application's domain may not.
constexpr std::string_view kCheckNouns =
    " that true false not non null nil none no ok present empty blank equal equals eq argument arg "
    "state condition fail failed failure if unless on with error err exception message msg impl "
    "internal f for positive negative range valid value field param parameter status response "
    "success successful result code or else throw die ";
// A function that has only these words in its name checks any value, as `notNull` does.
constexpr std::string_view kPredicates = " not non present required mandatory positive defined or ";
constexpr std::string_view kWeakReportVerbs = " notify log handle record track send ";
constexpr std::string_view kReportNouns = " error err exception panic failure to sentry and with ";

// The names of classes whose methods all check or raise, and the last words of such names.
constexpr std::string_view kHelperClasses =
    " precondition check assert assertion validate guard require ensure verify contract invariant ";
constexpr std::string_view kHelperClassEndings =
    " preconditions checks asserts assertions guards invariants errors exceptions throwables "
    "fatal ";

// What follows the last `.`, `/` or `::`, and what comes before it.
std::pair<std::string, std::string> SplitLastName(const std::string& name) {
  const size_t mark = name.find_last_of("./:");
  if (mark == name.npos) return {"", name};
  const size_t end = mark > 0 && name[mark - 1] == ':' ? mark - 1 : mark;
  return {name.substr(0, end), name.substr(mark + 1)};
}

// Whether the name is one of `verbs`, followed only by `nouns`, of which it has at least
// `min_nouns`.
bool IsVerbPhrase(const std::vector<std::string>& words, std::string_view verbs,
                  std::string_view nouns, size_t min_nouns = 0) {
  return words.size() > min_nouns && IsListed(verbs, words[0]) &&
         std::ranges::all_of(std::span(words).subspan(1),
                             [&](const std::string& word) { return IsListed(nouns, word); });
}

}  // namespace

bool IsRaiseName(std::string_view function) {
  const std::vector<std::string> words = WordsOfName(function);
  return !words.empty() &&
         (IsListed(" raise throw ", words[0])
              ? words.size() > 1
              : words[0] != "fail" && IsVerbPhrase(words, kRaiseVerbs, kCheckNouns));
}

bool IsCheckName(std::string_view function) {
  const std::vector<std::string> words = WordsOfName(function);
  return std::ranges::any_of(std::array{kCheckVerbs, kWeakCheckVerbs, kRaiseVerbs, kPredicates},
                             [&](auto verbs) { return IsVerbPhrase(words, verbs, kCheckNouns); });
}

bool IsRequestName(std::string_view function) {
  const std::vector<std::string> words = WordsOfName(function);
  return !words.empty() && std::ranges::all_of(words, [](const std::string& word) {
    return IsListed(
        " api request call fetch http get post put patch delete send do make json "
        "run sh shell rpc invoke ",
        word);
  });
}

std::string ShortFunctionName(const v1::Frame& frame) {
  std::string name = StableFunction(frame.language(), frame.function());
  if (name.ends_with(".func")) name.resize(name.size() - 5);
  return SplitLastName(name).second;
}

HelperKind HelperKindOfName(const v1::Frame& frame, std::string_view type) {
  const std::string name = ShortFunctionName(frame);
  const std::vector<std::string> words = WordsOfName(name);
  const bool is_native = frame.language() == "native", is_go = frame.language() == "go";
  const std::string scope =
      is_native ? SplitLastName(StableFunction("native", frame.function())).first : frame.module();
  const std::string class_name = SplitLastName(scope).second;

  if (is_go && (IsVerbPhrase(words, " report capture ", kReportNouns) ||
                IsVerbPhrase(words, kWeakReportVerbs, kReportNouns, 1) ||
                (!words.empty() && words[0].starts_with("recover")))) {
    return HelperKind::kReports;
  }
  // A static method of the exception's own class only creates it.
  const bool is_factory =
      !class_name.empty() && class_name == SplitLastName(std::string(type)).second;
  const bool is_in_helper_class =
      frame.language() != "python" && !IsJavaScript(frame.language()) && !is_go &&
      (IsListed(kHelperClasses, absl::AsciiStrToLower(class_name)) ||
       EndsInListedWord(class_name, kHelperClassEndings) || class_name == "LogMessage" ||
       scope.find("log_internal") != scope.npos);
  const bool is_free_function =
      is_go ? frame.function().find('.') == std::string::npos : is_native && scope.empty();
  const bool is_helper =
      is_factory || is_in_helper_class || frame.native().no_return() || IsRaiseName(name) ||
      (IsCheckName(name) &&
       (is_free_function || words.size() > 1 || !IsListed(kWeakCheckVerbs, words[0])));
  if (is_helper) return HelperKind::kRaises;
  // `get` and `run` are too common to be taken for a client's method.
  const bool is_client =
      IsRequestName(name) && std::ranges::any_of(words, [](const std::string& word) {
        return IsListed(" api http request rpc ", word);
      });
  return is_client ? HelperKind::kRequests : HelperKind::kNone;
}

}  // namespace treefall
