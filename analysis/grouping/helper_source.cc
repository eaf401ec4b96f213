#include "analysis/grouping/helper_source.h"

#include <re2/re2.h>

#include <algorithm>
#include <set>
#include <string_view>
#include <vector>

#include "absl/strings/ascii.h"
#include "analysis/grouping/helper_names.h"
#include "analysis/grouping/statement_form.h"
#include "analysis/grouping/word_lists.h"

namespace treefall {
namespace {

// A longer function does work of its own.
constexpr size_t kMaxHelperTokens = 600;
constexpr size_t kMaxHelperBytes = 8192;

// What a parameter holds, by the last word of its name.
constexpr std::string_view kMessageNames =
    " message msg text reason why what detail details description explanation fmt format errmsg "
    "expression expr context error err exception exc ex e cause ";
constexpr std::string_view kLabelNames =
    " name label field kind subject where op operation action step file func function caller ";
constexpr std::string_view kConditionNames =
    " ok cond condition predicate test check expr expression assertion invariant truth success ";
constexpr std::string_view kValueNames =
    " valid flag b c value val v x obj object o thing ref reference p ptr pointer result res r "
    "found row record entity instance arg err error e errors exc ex ";
constexpr std::string_view kStatusNames = " rc ret rv status code errno result res err error hr ";
constexpr std::string_view kTargetNames =
    " path url uri endpoint route resource href request req cmd command args argv ";

// These say nothing about the function's own state.
constexpr std::string_view kNeutralNames =
    " if elif else not and or is in None null nullptr NULL nil undefined true false True False "
    "likely unlikely LIKELY UNLIKELY __builtin_expect assert ";
constexpr std::string_view kPureNames = " len isinstance typeof instanceof length size empty ";
constexpr std::string_view kOutputWords =
    " print printf println fprintf vfprintf vprintf snprintf vsnprintf sprintf fputs fputc puts "
    "perror fflush stderr cerr cout clog log logger logging console syslog spdlog slog va ";
constexpr std::string_view kGeneralTypes =
    " Exception Error RuntimeError ValueError TypeError AssertionError RangeError runtime_error "
    "logic_error invalid_argument RuntimeException IllegalStateException IllegalArgumentException ";

using Names = std::set<std::string_view>;

bool IsName(const SourceToken& token) { return token.kind == SourceToken::Kind::kName; }

bool HasToken(SourceTokens tokens, std::string_view list) {
  return std::ranges::any_of(tokens, [&](const SourceToken& token) {
    return IsName(token) && IsListed(list, token.text);
  });
}

// Whether the statement prints or logs.
bool IsOutput(SourceTokens statement) {
  const SourceTokens called(statement.begin(),
                            std::ranges::find(statement, "(", &SourceToken::text));
  return std::ranges::any_of(called, [](const SourceToken& token) {
    return IsName(token) &&
           std::ranges::any_of(WordsOfName(token.text), [](const std::string& word) {
             return IsListed(kOutputWords, word);
           });
  });
}

// The variables that an expression reads, and whether it has words of its own.
struct Expression {
  void Add(SourceTokens tokens) {
    for (size_t at = 0; at < tokens.size(); ++at) {
      const SourceToken& token = tokens[at];
      const bool is_member = at > 0 && tokens[at - 1].Is({".", "?.", "->", "::"});
      const bool is_keyword_argument = at > 0 && at + 1 < tokens.size() &&
                                       tokens[at + 1].text == "=" && tokens[at - 1].Is({"(", ","});
      if (token.kind == SourceToken::Kind::kString) AddString(token.text);
      if (IsName(token) && !is_member && !is_keyword_argument) names.insert(token.text);
    }
  }

  // The fields of an f-string or a template are code, and the rest is text.
  void AddString(std::string_view literal) {
    static const RE2 field(R"(\{[^{}]*\}|%[-+#0-9.*]*[a-zA-Z]+|\\[a-z])", RE2::Latin1);
    static const RE2 variable(R"((?:^|[^.\w])([A-Za-z_]\w*))", RE2::Latin1);
    static const RE2 word(R"([A-Za-z\x80-\xff]{2})", RE2::Latin1);
    static const RE2 path(R"((^|[^/])/(?:[A-Za-z]{4}|[b-uw-z][a-z]))", RE2::Latin1);
    const std::string_view body = StringBody(literal);
    const bool has_fields = literal[0] == '`' || literal.find_first_of("fF") < 2;
    for (size_t open = body.find('{'); has_fields && open != body.npos;) {
      const size_t close = std::min(body.find('}', open), body.size());
      re2::StringPiece code(body.data() + open + 1, close - open - 1);
      for (re2::StringPiece name; RE2::FindAndConsume(&code, variable, &name);)
        names.emplace(name.data(), name.size());
      open = body.find('{', close);
    }
    std::string text(body);
    RE2::GlobalReplace(&text, field, " ");
    has_words |= RE2::PartialMatch(text, word);
    has_path |= RE2::PartialMatch(text, path);
  }

  Names names;
  bool has_words = false;
  bool has_path = false;  // Such as "/users", but not "/api/v2".
};

// Splits a list at its commas. The list ends at a bracket that it did not open.
std::vector<SourceTokens> SplitAtCommas(SourceTokens tokens, bool has_type_arguments = false) {
  std::vector<SourceTokens> parts;
  size_t start = 0;
  int depth = 0;
  for (size_t at = 0; at <= tokens.size(); ++at) {
    const bool is_end = at == tokens.size() || (depth == 0 && tokens[at].Closes());
    if (is_end || (depth == 0 && tokens[at].text == ",")) {
      if (at > start) parts.push_back(tokens.subspan(start, at - start));
      if (is_end) break;
      start = at + 1;
    } else if (tokens[at].Opens() || (has_type_arguments && tokens[at].text == "<")) {
      ++depth;
    } else if (depth > 0 &&
               (tokens[at].Closes() || (has_type_arguments && tokens[at].text == ">"))) {
      --depth;
    }
  }
  return parts;
}

// In C the name of a parameter follows its type. In the other languages it comes first.
void AddParameters(const SourceFunction& function, Syntax syntax, Names& names) {
  for (SourceTokens part : SplitAtCommas(function.parameters, syntax != Syntax::kPython)) {
    part = {part.begin(), std::ranges::find(part, "=", &SourceToken::text)};
    std::vector<std::string_view> found;
    for (const SourceToken& token : part) {
      if (IsName(token)) found.push_back(token.text);
    }
    if (found.empty()) continue;
    if (part[0].text == "{") names.insert(found.begin(), found.end());
    names.insert(syntax == Syntax::kC ? found.back() : found.front());
  }
  for (const char* own : {"self", "cls", "this", "void"}) names.erase(own);
}

// The variables that a statement such as `const a = f()` or `a, b := f()` sets.
Names AssignedBy(SourceTokens statement) {
  const auto sign = std::ranges::find_if(
      statement, [](auto& token) { return token.Is({"=", ":=", "+=", "<<"}); });
  const auto as = std::ranges::find(statement, "as", &SourceToken::text);
  Expression targets;
  if (HasToken(statement.first(1), " with async ") && as != statement.end()) {
    targets.Add({as + 1, statement.end()});
  } else if (sign != statement.end() && std::find_if(statement.begin(), sign, [](auto& token) {
                                          return token.Opens();
                                        }) == sign) {
    targets.Add({statement.begin(), sign});
  }
  for (const char* own : {"self", "this", "const", "let", "var", "auto", "std", "if"})
    targets.names.erase(own);
  return targets.names;
}

class HelperTest {
 public:
  HelperTest(const ParsedSource& source, size_t statement)
      : source_(source),
        target_(source.statements()[statement]),
        function_(source.functions()[target_.function]) {
    const SourceToken* end = function_.body.data() + function_.body.size();
    size_t first = statement;
    while (first > 0 && source.statements()[first - 1].tokens.data() >= function_.body.data())
      --first;
    for (const SourceStatement& each : std::span(source.statements()).subspan(first)) {
      if (each.tokens.data() >= end) break;
      body_.push_back(&each);
    }
    position_ = statement - first;
    AddParameters(function_, source.syntax(), parameters_);
    FindGuards();
  }

  HelperKind Run(HelperKind callee) const {
    if (Reports(callee)) return HelperKind::kReports;
    if (callee == HelperKind::kRequests) return HasCallersTarget(target_.tokens);
    if (RunsCallersSql()) return HelperKind::kRaises;
    if (const SourceTokens check = StatusCheck(); !check.empty()) return WhoseStatus(check);
    const bool is_raise = callee != HelperKind::kNone || IsRaise();
    return is_raise && RaisesForCaller(callee != HelperKind::kNone) ? HelperKind::kRaises
                                                                    : HelperKind::kNone;
  }

 private:
  // Collects the conditions that lead to the target: the headers around it, the other branches of
  // those, and earlier branches that return.
  void FindGuards() {
    int depth = target_.depth;
    bool in_chain = false, saw_return = false;
    for (size_t at = position_; at-- > 0;) {
      const SourceStatement& each = *body_[at];
      if (each.function != target_.function) continue;
      if (each.is_header && each.depth <= depth) {
        if (each.depth < depth || in_chain || saw_return) guards_.push_back(each.tokens);
        in_chain = each.tokens[0].Is({"else", "elif"}) && (each.depth < depth || in_chain);
        depth = each.depth;
        saw_return = false;
      }
      saw_return |= each.depth > depth && each.tokens[0].text == "return";
    }
    if (target_.tokens[0].text != "assert") return;
    // The condition of `assert ok, message` or of `assert(ok && "message")`.
    const bool is_call = target_.tokens.size() > 1 && source_.syntax() != Syntax::kPython;
    const auto parts = SplitAtCommas(target_.tokens.subspan(is_call ? 2 : 1));
    if (!parts.empty()) guards_.push_back(parts[0]);
  }

  bool IsParameter(std::string_view name) const { return parameters_.contains(name); }

  ptrdiff_t CountParameters(const Expression& expression) const {
    return std::ranges::count_if(expression.names, [&](auto name) { return IsParameter(name); });
  }

  // Adds what the earlier statements assigned to the expression's variables, and returns those.
  std::set<const SourceStatement*> Expand(Expression& expression) const {
    std::set<const SourceStatement*> used;
    for (size_t at = position_; at-- > 0;) {
      const Names assigned = AssignedBy(body_[at]->tokens);
      if (std::ranges::none_of(assigned,
                               [&](auto name) { return expression.names.contains(name); }))
        continue;
      expression.Add(body_[at]->tokens);
      used.insert(body_[at]);
    }
    return used;
  }

  // A JavaScript or Java exception has the stack of the place that created it.
  bool CreatesError() const {
    const auto is_error = [](const SourceToken& word, const SourceToken& type) {
      return word.text == "new" && EndsInListedWord(type.text, " error exception ");
    };
    return std::ranges::adjacent_find(target_.tokens, is_error) != target_.tokens.end();
  }

  bool Aborts() const {
    const SourceTokens called(target_.tokens.begin(),
                              std::ranges::find(target_.tokens, "(", &SourceToken::text));
    return std::ranges::count(called, ".", &SourceToken::text) == 0 &&
           HasToken(called, " abort terminate __builtin_trap __debugbreak rethrow_exception ");
  }

  bool IsRaise() const {
    return target_.tokens[0].Is({"raise", "throw", "assert", "panic"}) || Aborts() ||
           CreatesError() ||
           (source_.syntax() == Syntax::kGo && HasToken(target_.tokens, " errors Errorf "));
  }

  // Whether the statement reports an error that the function was given, or a recovered panic.
  bool Reports(HelperKind callee) const {
    if (callee != HelperKind::kReports &&
        !HasToken(target_.tokens,
                  " CaptureException Recover RecoverWithContext RecordError "
                  "WithScope captureException ")) {
      return false;
    }
    if (HasToken(function_.body, " recover ")) return true;
    Names given = parameters_;
    const bool is_closure = function_.name.empty() && function_.parent >= 0;
    if (is_closure) AddParameters(source_.functions()[function_.parent], source_.syntax(), given);
    Expression reported;
    reported.Add(HasToken(target_.tokens, " WithScope ") ? function_.body : target_.tokens);
    return std::ranges::any_of(reported.names, [&](std::string_view name) {
      return given.contains(name) && EndsInListedWord(name, " err error e cause exception ");
    });
  }

  // Whether the caller chose the URL, the command or the SQL that `call` sends.
  HelperKind HasCallersTarget(SourceTokens call) const {
    // A method's name may come before the URL. The later arguments are options.
    const auto open = std::ranges::find(call, "(", &SourceToken::text);
    Expression target;
    for (int count = 0; const SourceTokens argument :
                        SplitAtCommas({open == call.end() ? open : open + 1, call.end()})) {
      const bool is_option =
          argument[0].text == "{" || (argument.size() > 1 && argument[1].text == "=");
      if (is_option ? IsListed(kTargetNames, argument[0].text) : count++ < 2) target.Add(argument);
    }
    Expand(target);
    const bool is_callers = std::ranges::any_of(target.names, [&](std::string_view name) {
      if (!IsParameter(name)) return false;
      return target.has_path
                 ? IsListed(" path endpoint route resource ", name)
                 : EndsInListedWord(name, kTargetNames) || IsRequestName(function_.name);
    });
    return is_callers ? HelperKind::kRequests : HelperKind::kNone;
  }

  bool RunsCallersSql() const {
    if (!HasToken(target_.tokens, " execute executemany executescript exec_driver_sql "))
      return false;
    Expression sql;
    sql.Add(target_.tokens);
    return !sql.has_words && std::ranges::any_of(sql.names, [&](std::string_view name) {
      return IsParameter(name) && EndsInListedWord(name, " sql query statement stmt ");
    });
  }

  // Returns the check of a status that made the target fail, if any: the target itself, the `if`
  // that guards it, or the one whose error it caught.
  SourceTokens StatusCheck() const {
    if (ChecksStatus(target_.tokens)) return target_.tokens;
    if (!IsRaise()) return {};
    const auto nearest =
        std::ranges::find_if(guards_, [](SourceTokens guard) { return guard.size() > 2; });
    if (nearest != guards_.end() && ChecksStatus(*nearest)) return *nearest;
    const bool has_caught = !guards_.empty() && guards_[0][0].Is({"except", "catch"});
    for (size_t at = position_; has_caught && at-- > 0 && body_[at]->tokens[0].text != "try";) {
      if (ChecksStatus(body_[at]->tokens)) return body_[at]->tokens;
    }
    return {};
  }

  // Follows the checked value back to the request, or to a parameter.
  HelperKind WhoseStatus(SourceTokens check) const {
    Expression checked;
    checked.Add(check);
    for (size_t at = position_; at-- > 0;) {
      const SourceTokens tokens = body_[at]->tokens;
      if (tokens.data() < check.data() && std::ranges::count(tokens, "(", &SourceToken::text) > 0 &&
          std::ranges::any_of(AssignedBy(tokens),
                              [&](auto name) { return checked.names.contains(name); })) {
        return HasCallersTarget(tokens);
      }
    }
    const auto is_given = [&](const SourceToken& object, const SourceToken& dot) {
      return IsParameter(object.text) && dot.text == ".";
    };
    return std::ranges::adjacent_find(check, is_given) != check.end() ? HelperKind::kRequests
                                                                      : HasCallersTarget(check);
  }

  enum class Condition {
    kNone,         // The function always raises.
    kGiven,        // The caller passed the result of its own check.
    kOnArguments,  // The function examines only its arguments.
    kOwn,
  };

  Condition ConditionOf(const Expression& guards, const Expression& message) const {
    if (guards_.empty()) return Condition::kNone;
    if (CountParameters(guards) == 0) return Condition::kOwn;
    // A function that tests a bare value and says what is wrong with it has a check of its own.
    const bool is_general = !message.has_words || IsCheckName(function_.name);
    bool is_given = true, is_status = is_general;
    const auto has_any = [&](auto test) {
      return std::ranges::any_of(
          guards_, [&](SourceTokens guard) { return std::ranges::any_of(guard, test); });
    };
    const bool reads_member =
        has_any([](const SourceToken& token) { return token.Is({".", "->", "[", "in"}); });
    for (const std::string_view name : guards.names) {
      if (IsListed(kNeutralNames, name)) continue;
      // SQLITE_OK is a constant, but `STOCK[sku]` reads the program's state.
      const bool is_constant = !reads_member && std::ranges::none_of(name, absl::ascii_islower);
      if (!IsParameter(name) && !IsListed(kPureNames, name) && !is_constant) return Condition::kOwn;
      is_given &= IsParameter(name) && (EndsInListedWord(name, kConditionNames) ||
                                        (is_general && EndsInListedWord(name, kValueNames)));
      is_status &= is_constant || EndsInListedWord(name, kStatusNames);
    }
    is_given &= !has_any([](const SourceToken& token) {
      return token.Is({"<", ">", "<=", "%"}) ||
             (token.kind == SourceToken::Kind::kNumber && token.text != "0");
    });
    const bool is_bare = (is_given || is_status) && !reads_member && !guards.has_words;
    return is_bare ? Condition::kGiven : Condition::kOnArguments;
  }

  // Whether a statement does more than prepare the error, log it or return an argument.
  bool DoesOtherWork(const std::set<const SourceStatement*>& preparing) const {
    return std::ranges::any_of(body_, [&](const SourceStatement* each) {
      const SourceTokens tokens = each->tokens;
      const bool is_exit = tokens[0].Is({"return", "pass"}) && tokens.size() <= 2;
      const bool sets_up_error = each > &target_ && each->depth >= target_.depth && CreatesError();
      return each != &target_ && !each->is_header && !is_exit && !sets_up_error &&
             !preparing.contains(each) && !tokens[0].Is({"raise", "throw", "__tracebackhide__"}) &&
             tokens[0].kind != SourceToken::Kind::kString;
    });
  }

  // Returns the statements that only lead up to the raise, and adds to `message` what goes into it.
  std::set<const SourceStatement*> Preparation(Expression& message) const {
    std::set<const SourceStatement*> preparing;
    bool in_branch = !guards_.empty() || !message.has_words;
    for (size_t at = position_; at-- > 0;) {
      const SourceStatement* each = body_[at];
      in_branch &= each->depth >= target_.depth;
      const bool is_output = !each->is_header && IsOutput(each->tokens);
      if (is_output || (in_branch && (guards_.empty() || target_.depth > body_[0]->depth)))
        preparing.insert(each);
      // abort() takes no message, so what the function printed stands for one.
      if (is_output && Aborts()) message.Add(each->tokens);
    }
    preparing.merge(Expand(message));
    return preparing;
  }

  // The only argument of a general exception is its message, whatever its name.
  std::string_view SoleArgument() const {
    const SourceTokens tokens = target_.tokens;
    const bool has_one = tokens.size() > 4 && tokens.back().text == ")" &&
                         tokens.rbegin()[2].text == "(" &&
                         IsListed(kGeneralTypes, tokens.rbegin()[3].text);
    return has_one ? tokens.rbegin()[1].text : std::string_view();
  }

  bool RaisesForCaller(bool calls_helper) const {
    Expression message, guards, other;
    message.Add(target_.tokens);
    const std::set<const SourceStatement*> preparing = Preparation(message);
    for (const SourceTokens guard : guards_) guards.Add(guard);
    for (const SourceStatement* each : body_) {
      if (each != &target_ && !each->is_header && !preparing.contains(each))
        other.Add(each->tokens);
    }
    const auto is_only_in_message = [&](std::string_view name) {
      return IsParameter(name) && !guards.names.contains(name) && !other.names.contains(name);
    };
    const auto has_parameter = [&](std::string_view list) {
      return std::ranges::any_of(message.names, [&](std::string_view name) {
        return is_only_in_message(name) && EndsInListedWord(name, list);
      });
    };
    const ptrdiff_t arguments = CountParameters(message);
    const Condition condition = ConditionOf(guards, message);

    if (has_parameter(kMessageNames) && (condition != Condition::kOwn || !message.has_words))
      return true;
    if (condition != Condition::kOwn && is_only_in_message(SoleArgument())) return true;
    if (IsDeclaredNotToReturn() && target_.tokens[0].text != "assert") return true;
    if (DoesOtherWork(preparing) || condition == Condition::kOwn) return false;
    if (condition == Condition::kGiven) return true;
    if (condition != Condition::kNone || (calls_helper && arguments > 1)) {
      // `check_age(age, name)` has a rule of its own, and `name` is only data.
      const bool has_general_name = IsCheckName(function_.name);
      const bool checks_any_value =
          std::ranges::any_of(parameters_, [](auto name) { return IsListed(kValueNames, name); });
      return has_parameter(kLabelNames) ? has_general_name || checks_any_value
                                        : has_general_name && CountParameters(guards) > 1;
    }
    const bool is_factory = !target_.tokens[0].Is({"throw", "assert"}) && CreatesError() &&
                            HasToken(function_.body, " return ") &&
                            !HasToken(function_.body, " Promise ");
    return is_factory || (arguments > 0 && IsRaiseName(function_.name)) ||
           (arguments > 0 && !message.has_words && !calls_helper);
  }

  bool IsDeclaredNotToReturn() const {
    return !HasLoop(function_) && HasToken(function_.header,
                                           " noreturn _Noreturn __noreturn__ NORETURN "
                                           "NoReturn Never never Nothing DoesNotReturn ");
  }

  const ParsedSource& source_;
  const SourceStatement& target_;
  const SourceFunction& function_;
  std::vector<const SourceStatement*> body_;  // Includes the statements of nested functions.
  size_t position_ = 0;                       // The index of `target_` in `body_`.
  Names parameters_;
  std::vector<SourceTokens> guards_;
};

}  // namespace

HelperKind HelperKindOfStatement(const ParsedSource& source, size_t statement, HelperKind callee) {
  const SourceFunction& function = source.functions()[source.statements()[statement].function];
  const size_t outer_bytes =
      function.parent < 0 ? 0 : BytesOf(source.functions()[function.parent].parameters);
  if (function.body.size() > kMaxHelperTokens ||
      outer_bytes + BytesOf(function.header) + BytesOf(function.body) > kMaxHelperBytes) {
    return HelperKind::kNone;
  }
  return HelperTest(source, statement).Run(callee);
}

bool HasLoop(const SourceFunction& function) {
  return function.body.size() > kMaxHelperTokens || HasToken(function.body, " while for ");
}

bool ChecksStatus(SourceTokens tokens) {
  for (size_t at = 0; at < tokens.size(); ++at) {
    const SourceTokens after = tokens.subspan(at + 1, std::min<size_t>(tokens.size() - at - 1, 3));
    const bool is_member = at > 0 && tokens[at - 1].text == ".";
    const bool is_compared_with_code = std::ranges::any_of(after, [](const SourceToken& token) {
      return token.kind == SourceToken::Kind::kNumber && token.text.size() == 3;
    });
    if (tokens[at].Is(
            {"raise_for_status", "check_returncode", "check_call", "check_output", "urlopen"}) ||
        (tokens[at].text == "check" && after.size() > 1 && after[1].text == "True") ||
        (tokens[0].Is({"if", "elif", "else"}) && is_member &&
         (tokens[at].Is({"status_code", "statusCode", "StatusCode", "returncode", "ok",
                         "is_success", "is_error", "isSuccessful"}) ||
          (tokens[at].text == "status" && is_compared_with_code)))) {
      return true;
    }
  }
  return false;
}

}  // namespace treefall
