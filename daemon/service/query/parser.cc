#include "daemon/service/query/parser.h"

#include <algorithm>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/cord.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/time/time.h"
#include "common/text/quote.h"
#include "treefall/v1/query.pb.h"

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

// Names that users may try from habit or from other trackers, each with the field to suggest.
constexpr std::pair<std::string_view, std::string_view> kFieldSynonyms[] = {
    {"status", "is"},       {"state", "is"},        {"id", "issue"},      {"exception", "type"},
    {"version", "release"}, {"env", "environment"}, {"hostname", "host"}, {"server", "host"},
    {"path", "file"},       {"filename", "file"},   {"func", "function"}, {"after", "since"},
    {"before", "until"},    {"tag", "tag.NAME"},    {"tags", "tag.NAME"},
};

// The number of insertions, deletions, substitutions and transpositions that turn `a` into `b`.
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

// `name` has no colon, and its case does not matter.
std::optional<Field> FieldNamed(std::string_view name) {
  const std::string lower = absl::AsciiStrToLower(std::string(name));
  if (lower.starts_with(kTagPrefix) && lower.size() > kTagPrefix.size()) return Field::kTag;
  for (const auto& [known, field] : kFields) {
    if (lower == known) return field;
  }
  return std::nullopt;
}

// Suggests a field for an unknown name that is a misspelling or a synonym. Empty if none fits.
std::string GuessField(std::string_view name) {
  if (name == kTagPrefix) return "tag.NAME";
  if (name.starts_with("tags.")) return "tag" + std::string(name.substr(name.find('.')));
  for (const auto& [other, known] : kFieldSynonyms) {
    if (name == other) return std::string(known);
  }
  for (const auto& [known, field] : kFields) {
    const size_t max_typos = (known.size() + 1) / 4;  // 0 for "is", 1 for "host", 2 for "release".
    if (EditDistance(name, known) <= max_typos) return std::string(known);
  }
  return "";
}

// Whether a date without a time means the start or the end of that day.
enum class DayEdge { kStart, kEnd };

constexpr absl::Duration kDay = absl::Hours(24);

std::optional<absl::Duration> UnitOf(const std::string& name) {
  if (name == "s") return absl::Seconds(1);
  if (name == "m") return absl::Minutes(1);
  if (name == "h") return absl::Hours(1);
  if (name == "d") return kDay;
  if (name == "w") return 7 * kDay;
  return std::nullopt;
}

// Reads an age such as "2h", a date, or an RFC 3339 time whose seconds and offset are optional.
std::optional<absl::Time> ParseQueryTime(std::string text, absl::Time now, DayEdge edge) {
  const size_t digits = std::ranges::find_if_not(text, absl::ascii_isdigit) - text.begin();
  if (const std::optional<absl::Duration> unit = UnitOf(text.substr(digits))) {
    int64_t count = 0;
    if (!absl::SimpleAtoi(text.substr(0, digits), &count)) return std::nullopt;
    return now - count * *unit;
  }

  // Abseil would also take "26-1-1", for the year 26, and "infinite-past".
  constexpr size_t kYearDigits = 4;
  if (digits != kYearDigits) return std::nullopt;
  absl::Time time;
  if (absl::ParseTime("%Y-%m-%d", text, &time, nullptr)) {
    return edge == DayEdge::kEnd ? time + kDay : time;
  }
  std::ranges::replace(text, ' ', 'T');
  for (const char* format : {"%Y-%m-%d%ET%H:%M:%E*S%Ez", "%Y-%m-%d%ET%H:%M:%E*S",
                             "%Y-%m-%d%ET%H:%M%Ez", "%Y-%m-%d%ET%H:%M"}) {
    if (absl::ParseTime(format, text, &time, nullptr)) return time;
  }
  return std::nullopt;
}

constexpr std::string_view kSpaces = " \t\n\v\f\r";
constexpr const char* kQuotingHint = "To search for it as text, put it in double quotes";

// A lone "-", an arrow and a "--flag" are search text, not negations.
bool StartsWithNegation(std::string_view word) {
  return word.size() > 1 && word[0] == '-' && word[1] != '-' && word[1] != '>';
}

// Whether an unknown `name` was meant as a field, and is not pasted text such as "KeyError:",
// "app.py:12" or "localhost:8080".
bool LooksLikeField(std::string_view name, std::string_view value) {
  if (value.empty() || name.size() < 2) return false;
  if (!GuessField(name).empty()) return true;
  const auto in_a_name = [](char c) { return absl::ascii_islower(c) || c == '_'; };
  return std::ranges::all_of(name, in_a_name) && (absl::ascii_isalpha(value[0]) || value[0] == '"');
}

// Returns the statuses that the value of an `is:` term means. Empty if the value is invalid.
std::vector<std::string> StatusesOf(const std::string& value) {
  const std::string name = absl::AsciiStrToLower(value);
  std::vector<std::string> all = {"open", "regressed", "resolved", "ignored"};
  if (name == "all") return all;
  if (name == "unresolved") return {"open", "regressed"};
  if (std::ranges::count(all, name) > 0) return {name};
  return {};
}

bool MayBeEmpty(Field field) {
  return field == Field::kRelease || field == Field::kEnvironment || field == Field::kHost ||
         field == Field::kTag;
}

class QueryParser {
 public:
  QueryParser(std::string_view query, int64_t now_unix_nanos)
      : query_(query), now_(absl::FromUnixNanos(now_unix_nanos)) {}

  absl::StatusOr<Filter> Parse() && {
    for (size_t terms = 1; SkipSpaces(); ++terms) {
      term_ = {.start = static_cast<uint32_t>(at_)};
      absl::Status status = ReadField();
      if (status.ok()) status = query_.substr(at_).starts_with('"') ? ReadQuoted() : ReadUnquoted();
      if (status.ok() && terms > kMaxQueryTerms) {
        status = Error(absl::StrCat("is past the limit of ", kMaxQueryTerms,
                                    " terms; a phrase in double quotes counts as one"));
      }
      if (status.ok()) status = AddTerm();
      if (!status.ok()) return status;
    }
    return std::move(filter_);
  }

 private:
  // Returns false at the end of the query.
  bool SkipSpaces() {
    at_ = query_.find_first_not_of(kSpaces, at_);
    return at_ != std::string_view::npos;
  }

  // Returns the text from the current position to the next space.
  std::string_view Word() const {
    return query_.substr(at_, query_.find_first_of(kSpaces, at_) - at_);
  }

  // Returns an error that points at the current term, up to the end of the current word.
  absl::Status Error(const std::string& problem) {
    term_.end = at_ + Word().size();
    return TermError(term_, absl::StrCat(Quote(query_.substr(term_.start, term_.end - term_.start)),
                                         " ", problem));
  }

  // Reads the term's minus sign and field name, if it has them.
  absl::Status ReadField() {
    term_.negated = StartsWithNegation(Word());
    at_ += term_.negated ? 1 : 0;
    const std::string_view word = Word();
    const size_t colon = word.find(':');
    if (word.starts_with('"') || colon == std::string_view::npos) return absl::OkStatus();
    const std::string_view name = word.substr(0, colon);
    const std::string_view value = word.substr(colon + 1);
    // A URL or a C++ name is search text.
    if (value.starts_with("//") || (value.starts_with(':') && name != "host")) {
      return absl::OkStatus();
    }

    if (const std::optional<Field> field = FieldNamed(name)) {
      term_.field = *field;
      if (field == Field::kTag) term_.tag = name.substr(kTagPrefix.size());
      at_ += colon + 1;
    } else if (LooksLikeField(name, value)) {
      const std::string guess = GuessField(name);
      return Error(absl::StrCat("has an unknown field; ",
                                guess.empty() ? "the fields are " + ListFields() + ". "
                                              : "did you mean " + Quote(guess + ":") + "? ",
                                kQuotingHint));
    }
    return absl::OkStatus();
  }

  absl::Status ReadUnquoted() {
    std::string_view value = Word();
    at_ += value.size();
    term_.prefix = value.ends_with('*') && (value.size() > 1 || term_.field != Field::kText);
    value.remove_suffix(term_.prefix ? 1 : 0);
    term_.value = value;
    return absl::OkStatus();
  }

  absl::Status ReadQuoted() {
    const size_t opening = at_++;
    for (; at_ < query_.size() && query_[at_] != '"'; ++at_) {
      const std::string_view pair = query_.substr(at_, 2);
      if (pair == R"(\")" || pair == R"(\\)") ++at_;
      term_.value += query_[at_];
    }
    if (at_ == query_.size()) {
      return Error(R"(has no closing quote; add one, or write \" for a quote inside quotes)");
    }
    ++at_;
    const std::string_view rest = Word();
    term_.prefix = rest == "*";
    if (!rest.empty() && !term_.prefix) {
      if (term_.field != Field::kText) return Error("needs a space after its closing quote");
      // The quotes are part of pasted text, as in `File "app.py", line 3`.
      term_.value = query_.substr(opening, at_ + rest.size() - opening);
    }
    at_ += rest.size();
    return absl::OkStatus();
  }

  absl::Status AddTerm() {
    term_.end = at_;
    if (term_.field == Field::kStatus) return AddStatuses();
    if (term_.field == Field::kSince || term_.field == Field::kUntil) return AddTime();
    if (term_.field == Field::kIssue) term_.prefix = false;  // Any id may be a prefix anyway.
    if (term_.value.empty() && term_.field == Field::kText) return absl::OkStatus();
    if (term_.value.empty() && !term_.prefix && !MayBeEmpty(term_.field)) {
      return Error(absl::StrCat("needs a value, with no space before it. ", kQuotingHint));
    }
    filter_.push_back(term_);
    return absl::OkStatus();
  }

  absl::Status AddStatuses() {
    const std::vector<std::string> statuses = StatusesOf(term_.value);
    if (statuses.empty() || term_.prefix) {
      return Error(
          "names no status; is: takes open, regressed, resolved, ignored, unresolved or all");
    }
    for (const std::string& status : statuses) filter_.emplace_back(term_).value = status;
    return absl::OkStatus();
  }

  absl::Status AddTime() {
    const std::optional<absl::Time> time = ParseQueryTime(
        term_.value, now_, term_.field == Field::kSince ? DayEdge::kStart : DayEdge::kEnd);
    if (!time || term_.prefix) {
      return Error(
          "names no time; give an age (90s, 30m, 2h, 7d, 2w), a date (2026-12-18) or a time "
          "(2026-12-18T19:00:00Z)");
    }
    // ToUnixNanos saturates, so a time that is out of range becomes the nearest one in range.
    filter_.emplace_back(term_).time_unix_nanos =
        absl::ToUnixNanos(std::max(*time, absl::UnixEpoch()));
    return absl::OkStatus();
  }

  std::string_view query_;
  absl::Time now_;
  size_t at_ = 0;
  FilterTerm term_;  // The term being read.
  Filter filter_;
};

}  // namespace

absl::StatusOr<Filter> ParseQuery(std::string_view query, int64_t now_unix_nanos) {
  if (query.size() > kMaxQueryBytes) {
    return TermError({.start = kMaxQueryBytes, .end = static_cast<uint32_t>(query.size())},
                     absl::StrCat("the query has ", query.size(), " bytes, and the limit is ",
                                  kMaxQueryBytes, "; search for a part of it"));
  }
  return QueryParser(query, now_unix_nanos).Parse();
}

absl::Status TermError(const FilterTerm& term, std::string_view message) {
  v1::QueryError range;
  range.set_start(term.start);
  range.set_end(term.end);
  absl::Status error = absl::InvalidArgumentError(std::string(message));
  error.SetPayload(std::string(kQueryErrorPayload), absl::Cord(range.SerializeAsString()));
  return error;
}

std::string ListFields() {
  std::string list;
  for (const auto& [name, field] : kFields) list.append(name).append(": ");
  return list.append(kTagPrefix).append("NAME:");
}

}  // namespace treefall
