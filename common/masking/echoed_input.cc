#include "common/masking/echoed_input.h"

#include <algorithm>

#include "common/masking/scanning.h"
#include "common/text/ascii.h"
#include "common/text/word_list.h"

namespace treefall {
namespace {

constexpr std::string_view kLogBadges[] = {"[generated in ", "[cached since ", "[no key ",
                                           "[raw sql"};

// Each method receives the offset after the text that announces a value, and returns the offset at
// which the search for that text continues.
class EchoFinder {
 public:
  EchoFinder(std::string_view text, const SecretNames& names, std::vector<ByteRange>& found,
             SecretValues* learned)
      : text_(text), names_(names), found_(found), learned_(learned) {}

  void Run() {
    // Looking for one character is much faster, and rules out most forms in most texts.
    const auto has = [&](char c) { return text_.find(c) != text_.npos; };
    if (has('[')) {
      Each("[parameters: ", &EchoFinder::SqlParameters);
      for (const std::string_view badge : kLogBadges) Each(badge, &EchoFinder::LoggedParameters);
    }
    if (has('(')) {
      Each("loc': (", &EchoFinder::PydanticEntry);
      Each("Failing row contains (", &EchoFinder::PostgresRow);
      Each("Key (", &EchoFinder::PostgresKey);
      for (const char* word : {"VALUES", "values"}) Each(word, &EchoFinder::InsertedRows);
    }
    if (has('_')) Each("input_value=", &EchoFinder::PydanticValue);
    Each("On instance", &EchoFinder::SchemaInstance);
    Each("Duplicate entry '", &EchoFinder::MysqlKey);
  }

 private:
  // How far a value's name may be from the value.
  static constexpr size_t kMaxDistance = 1024;

  void Each(std::string_view marker, size_t (EchoFinder::*read)(size_t)) {
    for (size_t at = text_.find(marker); at != text_.npos; at = text_.find(marker, at)) {
      at = (this->*read)(at + marker.size());
    }
  }

  // "password\n  String is too short [type=..., input_value='abc', input_type=str]"
  size_t PydanticValue(size_t start) {
    const size_t end = std::min(text_.find(", input_type=", start), text_.size());
    const std::string_view value = Part(start, end);
    const std::string_view field = FieldBefore(start);
    // The middle of a long value is left out, and with it the name or the shape of a secret.
    const auto is_prose = [](char c) { return IsLetter(c) || c == ' ' || c == '.' || c == ','; };
    const bool is_cut =
        value.find("...") != value.npos &&
        !(value.find(' ') != value.npos && std::ranges::all_of(Unquoted(value), is_prose));
    // For a missing field, the value is the object that lacks it.
    const bool is_missing = Before(start).ends_with("missing, input_value=");
    const Secrecy secrecy =
        SecrecyOf(is_missing ? field.substr(0, field.rfind('.') + 1) : field, value);
    if (secrecy || is_cut || (LooksRandom(Unquoted(value)) && !names_.ExplainsValue(field))) {
      Mask(start, end, secrecy);
    }
    return end;
  }

  // The field is on the last line that is not indented. In a repr, line breaks are escaped.
  std::string_view FieldBefore(size_t at) const {
    std::string_view before = Before(at);
    const size_t indent = std::min(before.rfind("\n  "), before.rfind("\\n  "));
    if (indent == before.npos) return {};
    before = before.substr(0, indent);
    const size_t escaped = before.rfind("\\n");
    before.remove_prefix(
        std::max(before.rfind('\n') + 1, escaped == before.npos ? 0 : escaped + 2));
    return before.find(" validation error") == before.npos ? before : "";
  }

  // "{'type': ..., 'loc': ('body', 'password'), 'msg': ..., 'input': 'abc'}", as FastAPI prints.
  size_t PydanticEntry(size_t at) {
    constexpr std::string_view kInput = "'input': ";
    const std::string_view entry = text_.substr(at, kMaxDistance);
    const size_t input = entry.find(kInput);
    if (input == entry.npos) return at + entry.size();
    const size_t start = at + input + kInput.size();
    const size_t end = ValueEnd(start);
    const Secrecy secrecy = SecrecyOf(entry.substr(0, entry.find(')')), Part(start, end));
    if (secrecy && text_.substr(start, 1) != "{") Mask(start, end, secrecy);
    return end;
  }

  // "'abc' is too short\n\nFailed validating ...\n\nOn instance['password']:\n    'abc'"
  size_t SchemaInstance(size_t at) {
    const size_t line_end = Until(at, "\n");
    const size_t start = SkipWhile(text_, line_end, [](char c) { return c == '\n' || c == ' '; });
    const size_t end = Until(start, "\n\n");
    const std::string_view value = Part(start, end);
    if (const Secrecy secrecy = SecrecyOf(Part(at, line_end), value)) {
      Mask(start, end, secrecy);
      if (text_.starts_with(value)) Mask(0, value.size(), secrecy);
    }
    return end;
  }

  // "[SQL: INSERT ...]\n[parameters: ('ann', 'abc')]\n(Background on this error at: ...)"
  size_t SqlParameters(size_t start) {
    size_t end = start;
    while (end < text_.size() && text_[end] != '\n' && !Has(end, "\\n(Background")) ++end;
    const std::string_view before = Part(std::max(sql_end_, start - Before(start).size()), start);
    sql_end_ = end;
    const size_t statement = before.rfind("[SQL: ");
    const bool has_secret = SecrecyOf(before.substr(statement == before.npos ? 0 : statement), {});
    Mask(start, text_[end - 1] == ']' ? end - 1 : end, has_secret ? kPossiblySecret : kNoSecret);
    return end;
  }

  // "[generated in 0.00012s] ('ann', 'abc')", in SQLAlchemy's log.
  size_t LoggedParameters(size_t at) {
    const size_t end = Until(at, "\n");
    const size_t badge = Part(at, end).find("] ");
    if (badge == text_.npos) return end;
    const size_t start = at + badge + 2;
    if (end - start > 2 && (Has(start, "(") || Has(start, "[") || Has(start, "{"))) {
      Mask(start, end, kNoSecret);
    }
    return end;
  }

  // "DETAIL:  Failing row contains (7, ann, abc)."
  size_t PostgresRow(size_t start) {
    const size_t end = Until(start, ").\n");
    Mask(start, end == text_.size() && text_.ends_with(").") ? end - 2 : end, kNoSecret);
    return end;
  }

  // "DETAIL:  Key (shop, token)=(7, abc) already exists."
  size_t PostgresKey(size_t at) {
    const size_t line_end = Until(at, "\n");
    const std::string_view line = Part(at, line_end);
    const size_t equals = line.find(")=(");
    if (equals == line.npos) return line_end;
    const size_t close = line.rfind(") ");
    const size_t start = at + equals + 3;
    const size_t end = close != line.npos && close > equals ? at + close : line_end;
    if (const Secrecy secrecy = SecrecyOf(line.substr(0, equals), Part(start, end))) {
      Mask(start, end, secrecy);
    }
    return line_end;
  }

  // "INSERT INTO users (name, password) VALUES ('ann', 'abc'), ('bob', 'def')"
  size_t InsertedRows(size_t at) {
    const auto is_blank = [](char c) { return c == ' ' || c == '\n' || c == '\t'; };
    std::string_view columns = Before(at - std::string_view("VALUES").size());
    while (!columns.empty() && is_blank(columns.back())) columns.remove_suffix(1);
    at = SkipWhile(text_, at, is_blank);
    if (!columns.ends_with(')') || !Has(at, "(")) return at;
    columns.remove_prefix(columns.rfind('(') + 1);
    std::vector<Secrecy> secrecies;
    for (size_t start = 0, end = 0; start < columns.size(); start = end + 1) {
      end = std::min(columns.find(',', start), columns.size());
      secrecies.push_back(SecrecyOf(columns.substr(start, end - start), {}));
    }
    size_t column = 0;
    for (int depth = 0; at < text_.size(); ++at) {
      const char c = text_[at];
      if (depth == 0 && c != '(' && c != ',' && !is_blank(c)) break;
      if (c == '(' && depth++ == 0) column = 0;
      if (c == ')') --depth;
      if (c == ',' && depth == 1) ++column;
      if (!IsQuote(c)) continue;
      const size_t end = ValueEnd(at);
      const bool is_placeholder = Has(at + 1, "%s") || Has(at + 1, "{") || Has(at + 1, "${");
      if (column < secrecies.size() && secrecies[column] && !is_placeholder)
        Mask(at, end, secrecies[column]);
      at = end - 1;
    }
    return at;
  }

  // "Duplicate entry 'abc' for key 'users.api_token'"
  size_t MysqlKey(size_t start) {
    constexpr std::string_view kKey = "' for key '";
    const size_t end = Until(start, kKey);
    if (end == text_.size()) return end;
    const std::string_view key = Part(end + kKey.size(), Until(end + kKey.size(), "'"));
    if (const Secrecy secrecy = SecrecyOf(key.substr(key.rfind('.') + 1), Part(start, end))) {
      Mask(start, end, secrecy);
    }
    return end;
  }

  // Classifies a path or a list of names by the most secret of them.
  Secrecy SecrecyOf(std::string_view names, std::string_view value) const {
    Secrecy secrecy = kNoSecret;
    for (size_t at = 0; at < names.size(); ++at) {
      const size_t end = SkipWhile(names, at, [](char c) { return IsWordByte(c) || c == '-'; });
      if (end > at) secrecy = std::max(secrecy, names_.Match(names.substr(at, end - at), value));
      at = end;
    }
    return secrecy;
  }

  void Mask(size_t start, size_t end, Secrecy secrecy) {
    const std::string_view value = Part(start, end);
    if (value.empty() || IsListed("None True False '' [masked]", value)) return;
    found_.push_back({start, end});
    if (learned_ != nullptr) Learn(value, secrecy);
  }

  // A row or a container has harmless values too, which must stay readable elsewhere.
  void Learn(std::string_view value, Secrecy secrecy) {
    if (const size_t cut = value.find("..."); cut != value.npos) {
      LearnItems(value.substr(0, cut), secrecy);
      return LearnItems(value.substr(cut + 3), secrecy);
    }
    const bool is_one_value = Unquoted(value) != value || value.find_first_of(",([{") == value.npos;
    if (secrecy && is_one_value && ShouldMaskEverywhere(Unquoted(value), secrecy)) {
      learned_->Add(Unquoted(value));
    }
    LearnItems(value, secrecy);
  }

  void LearnItems(std::string_view value, Secrecy secrecy) {
    const auto is_item_byte = [](char c) {
      return !IsQuote(c) && std::string_view(" ,()[]{}").find(c) == std::string_view::npos;
    };
    for (size_t at = 0; at < value.size(); ++at) {
      const size_t end = SkipWhile(value, at, is_item_byte);
      const std::string_view item = value.substr(at, end - at);
      const bool is_address = item.find('@') < item.rfind('.') && item.rfind('.') != item.npos;
      const bool is_name = value.substr(end).starts_with("':");
      const bool may_be_password = secrecy && IsDistinctive(item) && !is_address && !is_name &&
                                   std::ranges::any_of(item, IsLetter);
      if (may_be_password || LooksRandom(item)) learned_->Add(item);
      at = end;
    }
  }

  // Returns the end of the Python string or number at `start`.
  size_t ValueEnd(size_t start) const {
    if (start >= text_.size() || !IsQuote(text_[start])) return SkipWhile(text_, start, IsWordByte);
    size_t at = start + 1;
    while (at < text_.size() && text_[at] != text_[start]) at += text_[at] == '\\' ? 2 : 1;
    return std::min(at + 1, text_.size());
  }

  size_t Until(size_t at, std::string_view end) const {
    return std::min(text_.find(end, at), text_.size());
  }
  bool Has(size_t at, std::string_view part) const { return text_.substr(at).starts_with(part); }
  std::string_view Part(size_t start, size_t end) const { return text_.substr(start, end - start); }
  std::string_view Before(size_t at) const { return Part(at - std::min(at, kMaxDistance), at); }

  const std::string_view text_;
  const SecretNames& names_;
  std::vector<ByteRange>& found_;
  SecretValues* const learned_;
  size_t sql_end_ = 0;  // The end of the last statement's parameters.
};

}  // namespace

void FindEchoedInput(std::string_view text, const SecretNames& names, std::vector<ByteRange>& found,
                     SecretValues* learned) {
  // Every form is longer than this and has a space. This test skips most values.
  if (text.size() < 20 || text.find(' ') == text.npos) return;
  EchoFinder(text, names, found, learned).Run();
}

}  // namespace treefall
