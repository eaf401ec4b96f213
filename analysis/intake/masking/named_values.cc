#include "analysis/intake/masking/named_values.h"

#include <algorithm>
#include <utility>

#include "common/masking/scanning.h"
#include "common/text/ascii.h"

namespace treefall::intake {
namespace {

class NamedValueFinder {
 public:
  NamedValueFinder(std::string_view text, bool is_command, const SecretNames& names)
      : text_(text), is_command_(is_command), names_(names) {}

  std::vector<NamedValue> Run() && {
    const bool has_object = text_.find('{') != text_.npos;
    if (!is_command_ && !has_object && text_.find('[') == text_.npos && At(0) != '(') return {};
    for (size_t at = 1; at < text_.size(); ++at) {
      const char c = text_[at];
      if (c == ',' || c == '=' || (c == ':' && has_object) || (c == ' ' && is_command_))
        at = AtSeparator(at);
    }
    return std::move(found_);
  }

 private:
  static constexpr size_t kMaxBytesJudged = 128;

  static bool IsBlank(char c) { return c == ' ' || c == '\n' || c == '\t'; }
  static bool IsOpening(char c) { return c == '{' || c == '[' || c == '('; }
  static bool IsClosing(char c) { return c == '}' || c == ']' || c == ')'; }
  static bool IsInName(char c) { return IsWordByte(c) || c == '-' || c == '.'; }
  char At(size_t at) const { return at < text_.size() ? text_[at] : '\0'; }

  // Returns the offset of the last character before `at` that is not blank, or npos.
  size_t Previous(size_t at) const {
    while (at > 0 && IsBlank(text_[at - 1])) --at;
    return at - 1;
  }

  // Returns the offset of the last character that it has read.
  size_t AtSeparator(size_t at) {
    const char separator = text_[at], last = text_[at - 1];
    const bool is_quoted = IsQuote(last);
    const size_t name_end = at - (is_quoted ? 1 : 0);
    size_t name_at = name_end;
    while (name_at > 0 && name_end - name_at < SecretNames::kMaxNameBytes &&
           (is_quoted ? text_[name_at - 1] != last : IsInName(text_[name_at - 1]))) {
      --name_at;
    }
    const std::string_view name = text_.substr(name_at, name_end - name_at);
    const bool is_flag = name.starts_with('-') && std::ranges::all_of(name, IsInName);
    if (name.empty() || (is_quoted && name_at == 0) || !names_.MayMatch(name)) return at;

    const size_t before = Previous(name_at - (is_quoted ? 1 : 0));
    const bool is_member = separator == ':' && (At(before) == '{' || At(before) == ',') &&
                           (is_quoted || At(at + 1) == ' ');
    const bool is_pair = separator == ',' && is_quoted && !is_flag && IsOpening(At(before)) &&
                         (At(Previous(before)) == '[' || At(Previous(before)) == ',');
    if (!is_member && !is_pair && !(is_flag && separator != ':')) return at;

    size_t start = separator == '=' ? at + 1 : SkipWhile(text_, at + 1, IsBlank);
    if (At(start) == 'b' && IsQuote(At(start + 1))) ++start;
    char quote = IsQuote(At(start)) ? text_[start++] : '\0';
    const std::string_view head = text_.substr(start, kMaxBytesJudged);
    const auto is_in_key = [](char c) { return IsInName(c) || c == '/' || c == '+' || c == '='; };
    const Secrecy secrecy = names_.Match(name, head.substr(0, SkipWhile(head, 0, is_in_key)));
    if (!secrecy || (is_flag && head.starts_with("--")) || (is_pair && !quote)) return at;

    if (!quote && !is_flag && IsOpening(At(start))) {
      // The search goes on inside the container, whose own secrets may be in other texts too.
      if (start >= container_end_)
        found_.push_back({name, {start, container_end_ = ContainerEnd(start)}, secrecy});
      return at;
    }
    // In `"--name=a b"`, the quote is before the name.
    if (!quote && separator == '=' && IsQuote(At(name_at - 1))) quote = At(name_at - 1);
    const bool is_word = separator == ' ' || (separator == '=' && At(before) != ',');
    const size_t end = quote     ? QuotedEnd(start, quote, is_flag)
                       : is_word ? WordEnd(start)
                                 : BareEnd(start, is_member);
    if (end > start && (!is_pair || IsClosing(At(end + 1))))
      found_.push_back({name, {start, end}, secrecy});
    return std::max(at, end - 1);
  }

  // A sender may leave a quote inside a string unescaped, so what follows the quote decides.
  size_t QuotedEnd(size_t at, char quote, bool may_end_at_space) const {
    for (; at < text_.size(); at += text_[at] == '\\' ? 2 : 1) {
      if (text_[at] != quote) continue;
      const char next = At(SkipWhile(text_, at + 1, IsBlank));
      if (next == '\0' || next == ',' || next == ':' || IsClosing(next) ||
          (may_end_at_space && At(at + 1) == ' ')) {
        return at;
      }
    }
    return text_.size();
  }

  size_t ContainerEnd(size_t at) const {
    for (int depth = 0; at < text_.size(); ++at) {
      if (IsQuote(text_[at]) && !IsWordByte(text_[at - 1])) {
        at = QuotedEnd(at + 1, text_[at], false);
      } else if (IsOpening(text_[at])) {
        ++depth;
      } else if (IsClosing(text_[at]) && --depth == 0) {
        return at + 1;
      }
    }
    return text_.size();
  }

  size_t WordEnd(size_t at) const {
    const size_t end = SkipWhile(text_, at, [](char c) { return !IsBlank(c); });
    return end > at && text_[0] == '[' && (At(end - 1) == ',' || At(end - 1) == ']') ? end - 1
                                                                                     : end;
  }

  // A value with no quotes ends with its container, or where the next item starts.
  size_t BareEnd(size_t at, bool is_member) const {
    for (int depth = 0; at < text_.size() && text_[at] != '\n'; ++at) {
      const char c = text_[at];
      if (IsOpening(c)) ++depth;
      if (IsClosing(c) && depth > 0) {
        --depth;
      } else if (IsClosing(c) && !IsWordByte(At(at + 1))) {
        break;
      } else if (c == ',' && depth == 0) {
        const size_t next = SkipWhile(text_, at + 1, IsBlank);
        if (IsQuote(At(next)) ||
            (is_member ? At(SkipWhile(text_, next, IsInName)) == ':' : next > at + 1)) {
          break;
        }
      }
    }
    return at;
  }

  const std::string_view text_;
  const bool is_command_;
  const SecretNames& names_;
  std::vector<NamedValue> found_;
  size_t container_end_ = 0;
};

}  // namespace

std::vector<NamedValue> FindNamedValues(std::string_view text, bool is_command,
                                        const SecretNames& names) {
  return NamedValueFinder(text, is_command, names).Run();
}

}  // namespace treefall::intake
