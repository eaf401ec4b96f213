#include "analysis/render/python/rules.h"

#include <optional>

namespace treefall {

PythonRules PythonRules::For(const v1::Report& report) {
  constexpr PythonVersion kNewest = {3, 15};
  const std::optional<PythonVersion> given = ParsePythonVersion(report.origin().runtime_version());
  const PythonVersion version = given.value_or(kNewest);
  const auto since = [&](int minor, int micro = 0) {
    return version >= PythonVersion{3, minor, micro};
  };
  const bool backport = report.python().backport() && !since(11);
  const bool has_late_2023_fixes = since(11, 7) && version != PythonVersion{3, 12, 0};
  return {
      .version = version,
      .walks_recursively = !since(10) && !backport,
      .visits_hidden_contexts = !since(10),
      .false_exception_hides_links = !since(13, 4),
      .groups_and_notes = since(11) || backport,
      .carets = since(13)   ? Carets::kWholeRange
                : since(11) ? Carets::kFirstLine
                            : Carets::kNone,
      .missing_line_is_none = has_late_2023_fixes,
      .anchors_count_characters = since(11, 1),
      .anchors_pass_parentheses = since(11, 6),
      .measures_width = has_late_2023_fixes,
      .renames_prompt_files = since(13),
      .syntax_carets = since(15)      ? SyntaxCarets::kRangeByWidth
                       : since(13)    ? SyntaxCarets::kRangeWithinLine
                       : since(10, 1) ? SyntaxCarets::kRange
                                      : SyntaxCarets::kOne,
      .newline_after_notes_repr = since(12),
      .prints_empty_module = given.has_value(),
  };
}

}  // namespace treefall
