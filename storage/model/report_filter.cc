#include "storage/model/report_filter.h"

#include <algorithm>
#include <numeric>

#include "absl/container/flat_hash_set.h"
#include "absl/strings/str_cat.h"
#include "storage/model/records.h"
#include "storage/model/responses.h"

namespace treefall {
namespace {

using Field = FilterTerm::Field;
using Term = Clause::Term;

template <typename Matches>
bool Holds(const Clause& clause, Matches matches) {
  return std::ranges::any_of(clause.terms, matches) != clause.negated;
}

bool ValueMatches(std::string_view value, std::string_view wanted, bool prefix) {
  return prefix ? !value.empty() && value.starts_with(wanted) : value == wanted;
}

// Whether `wanted` equals `name`, or a suffix of `name` that follows one of `separators`.
bool SuffixMatches(std::string_view name, std::string_view separators, std::string_view wanted,
                   bool prefix) {
  while (!ValueMatches(name, wanted, prefix)) {
    const size_t separator = name.find_first_of(separators);
    if (separator == std::string_view::npos) return false;
    name.remove_prefix(separator + 1);
  }
  return true;
}

std::string_view StatusName(v1::Issue::Status status) {
  switch (status) {
    case v1::Issue::STATUS_RESOLVED:
      return "resolved";
    case v1::Issue::STATUS_IGNORED:
      return "ignored";
    case v1::Issue::STATUS_REGRESSED:
      return "regressed";
    default:
      return "open";
  }
}

const v1::Exception& ExceptionAt(const v1::Report& report, uint32_t index) {
  return report.exceptions(static_cast<int>(index));
}

// The distinct types, files and functions within a Focus.
struct FocusNames {
  FocusNames(const v1::Report& outline, const Focus& focus) {
    for (const uint32_t leaf : focus.leaves) {
      const v1::Exception& exception = ExceptionAt(outline, leaf);
      leaf_types.insert(absl::StrCat(exception.module(), ".", exception.type()));
    }
    for (const uint32_t index : focus.exceptions)
      types.insert(FullTypeName(ExceptionAt(outline, index)));
    for (const uint32_t stack : focus.stacks) {
      // The stacks were not loaded.
      if (std::cmp_greater_equal(stack, outline.stacks_size())) continue;
      for (const v1::Frame& frame : outline.stacks(static_cast<int>(stack)).frames()) {
        files.insert(frame.file());
        functions.insert(frame.function());
        functions.insert(frame.qualified_name());
      }
    }
  }

  // Tests a term about words, a type, a file or a function.
  bool Match(Field field, const Term& term) const {
    const auto has_words = [&](const std::string& name) {
      return FoldedText(name).Has(term.folded, term.prefix);
    };
    switch (field) {
      case Field::kType:
        return std::ranges::any_of(leaf_types, [&](const std::string& type) {
          return SuffixMatches(FoldedText(type).text(), ".:", term.folded.text(), term.prefix);
        });
      case Field::kFile:
        return std::ranges::any_of(files, [&](const std::string& file) {
          return SuffixMatches(file, "/\\", term.value, term.prefix);
        });
      case Field::kFunction:
        return std::ranges::any_of(functions, [&](const std::string& function) {
          return ValueMatches(function, term.value, term.prefix);
        });
      default:
        return std::ranges::any_of(types, has_words) || std::ranges::any_of(files, has_words) ||
               std::ranges::any_of(functions, has_words);
    }
  }

  absl::flat_hash_set<std::string> leaf_types, types, files, functions;
};

}  // namespace

bool Clause::Allows(std::string_view value) const {
  return Holds(*this,
               [&](const Term& term) { return ValueMatches(value, term.value, term.prefix); });
}

void PatternIssues::Add(uint64_t root, const TriageState& triage,
                        std::span<const uint32_t> more_leaves) {
  const auto [index, is_new] = index_of_root.try_emplace(root, roots.size());
  if (is_new) {
    roots.push_back(root);
    states.push_back({IssueIdText(root), triage});
    leaves.emplace_back();
  }
  std::ranges::copy(more_leaves, std::back_inserter(leaves[index->second]));
}

absl::StatusOr<std::vector<uint32_t>> PatternIssues::AllLeaves(const v1::Report& outline) const {
  std::vector<uint32_t> all;
  for (const auto& some : leaves) all.insert(all.end(), some.begin(), some.end());
  if (!all.empty() && std::cmp_greater_equal(std::ranges::max(all), outline.exceptions_size())) {
    return Damaged("pattern");
  }
  return all;
}

Focus Focus::Whole(const v1::Report& outline, std::vector<uint32_t> leaves) {
  Focus focus{std::move(leaves), std::vector<uint32_t>(outline.exceptions_size()),
              std::vector<uint32_t>(outline.stacks_size())};
  std::iota(focus.exceptions.begin(), focus.exceptions.end(), 0);
  std::iota(focus.stacks.begin(), focus.stacks.end(), 0);
  return focus;
}

Focus Focus::OnLeaves(const v1::Report& outline, const std::vector<uint32_t>& groups,
                      std::vector<uint32_t> leaves) {
  Focus focus{std::move(leaves)};
  absl::flat_hash_set<uint32_t> chained, visited_groups, stacks;
  const auto add_stack = [&](const v1::Exception& exception) {
    if (exception.has_stack()) stacks.insert(exception.stack());
  };
  for (const uint32_t leaf : focus.leaves) {
    for (uint32_t at = leaf; chained.insert(at).second; at = ExceptionAt(outline, at).cause()) {
      focus.exceptions.push_back(at);
      add_stack(ExceptionAt(outline, at));
      if (!ExceptionAt(outline, at).has_cause()) break;
    }
    for (uint32_t at = groups[leaf]; visited_groups.insert(at).second; at = groups[at]) {
      add_stack(ExceptionAt(outline, at));
    }
  }
  std::ranges::for_each(outline.enclosing(), add_stack);
  focus.stacks.assign(stacks.begin(), stacks.end());
  return focus;
}

std::vector<uint32_t> GroupsOf(const v1::Report& outline) {
  std::vector<uint32_t> groups(outline.exceptions_size());
  std::iota(groups.begin(), groups.end(), 0);
  for (int group = outline.exceptions_size() - 1; group >= 0; --group) {
    for (const uint32_t member : outline.exceptions(group).children()) {
      if (member != 0) groups[member] = group;
    }
  }
  return groups;
}

bool BodyCheck::Allows(const BodyMatches& body) const {
  return body.tags && std::ranges::all_of(words, [&](const Words& each) {
           return each.negated != std::ranges::any_of(exceptions, [&](uint32_t exception) {
                    const size_t index = exception * body.clauses + each.clause;
                    return index < body.words.size() && body.words[index];
                  });
         });
}

ReportFilter::ReportFilter(const Filter& filter) {
  for (const FilterTerm& term : filter) {
    if (term.field == Field::kSince || term.field == Field::kUntil) {
      const int64_t time = term.time_unix_nanos;
      const TimeRange before = time == INT64_MIN ? TimeRange::None() : TimeRange{.last = time - 1};
      const bool is_start = (term.field == Field::kSince) != term.negated;
      times_ = times_.Intersection(is_start ? TimeRange{.first = time} : before);
      continue;
    }
    auto clause = std::ranges::find_if(clauses_, [&](const Clause& other) {
      return other.field == term.field && other.tag == term.tag && other.negated == term.negated &&
             term.field != Field::kText;
    });
    if (clause == clauses_.end()) {
      clause = clauses_.insert(clause, {term.field, term.tag, term.negated});
    }
    clause->terms.push_back({term.value, FoldedText(term.value), term.prefix});
    if (term.field == Field::kText) clause->terms.back().folded.Trim();
  }
}

bool ReportFilter::Has(Field field) const {
  return std::ranges::find(clauses_, field, &Clause::field) != clauses_.end();
}

bool ReportFilter::NeedsIssues() const { return Has(Field::kStatus) || Has(Field::kIssue); }

bool ReportFilter::NeedsOutline() const { return Has(Field::kType) || NeedsFrames(); }

bool ReportFilter::NeedsFrames() const {
  return Has(Field::kText) || Has(Field::kFile) || Has(Field::kFunction);
}

bool ReportFilter::Allows(Field field, std::string_view value) const {
  return std::ranges::all_of(clauses_, [&](const Clause& clause) {
    return clause.field != field || clause.Allows(value);
  });
}

bool ReportFilter::AllowsIssues(std::span<const IssueState> issues) const {
  return std::ranges::all_of(clauses_, [&](const Clause& clause) {
    if (clause.field != Field::kStatus && clause.field != Field::kIssue) return true;
    return Holds(clause, [&](const Term& term) {
      return std::ranges::any_of(issues, [&](const IssueState& issue) {
        return term.value ==
               (clause.field == Field::kIssue ? issue.id : StatusName(StatusOf(issue.triage)));
      });
    });
  });
}

std::optional<BodyCheck> ReportFilter::Check(const v1::Report& outline, const Focus& focus) const {
  const FocusNames names(outline, focus);
  BodyCheck check;
  for (const Clause& clause : clauses_) {
    const auto matches = [&](const Term& term) { return names.Match(clause.field, term); };
    switch (clause.field) {
      case Field::kTag:
        check.tags = true;
        break;
      case Field::kText:
        if (!matches(clause.terms.front())) {
          check.words.push_back({static_cast<size_t>(&clause - clauses_.data()), clause.negated});
        } else if (clause.negated) {
          return std::nullopt;
        }
        break;
      case Field::kType:
      case Field::kFile:
      case Field::kFunction:
        if (!Holds(clause, matches)) return std::nullopt;
        break;
      default:
        break;
    }
  }
  if (!check.words.empty()) check.exceptions = focus.exceptions;
  return check;
}

BodyMatches ReportFilter::Match(const v1::Report& body) const {
  BodyMatches matches{.clauses = clauses_.size()};
  matches.tags = std::ranges::all_of(clauses_, [&](const Clause& clause) {
    return clause.field != Field::kTag || clause.Allows(TagOf(body, clause.tag));
  });
  if (!matches.tags || !Has(Field::kText)) return matches;
  FoldedText message;
  for (const v1::Exception& exception : body.exceptions()) {
    // This is the last line of a traceback, so that a user can search for that line as a phrase.
    message.Assign(absl::StrCat(FullTypeName(exception), ": ", exception.message()));
    for (const Clause& clause : clauses_) {
      const Term& term = clause.terms.front();
      matches.words.push_back(clause.field == Field::kText &&
                              message.Has(term.folded, term.prefix));
    }
  }
  return matches;
}

std::string FullTypeName(const v1::Exception& exception) {
  const std::string& module = exception.module();
  if (module.empty() || module == "builtins" || module == "__main__") return exception.type();
  return absl::StrCat(module, ".", exception.type());
}

std::string_view TagOf(const v1::Report& report, std::string_view name) {
  const auto& tags = report.tags();
  const auto last = std::find_if(tags.rbegin(), tags.rend(),
                                 [&](const v1::Pair& tag) { return tag.name() == name; });
  return last == tags.rend() ? std::string_view() : last->value();
}

}  // namespace treefall
