// How the traceback module of each CPython version behaves. PythonRules::For has the versions.
#pragma once

#include "analysis/text/python_version.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

struct PythonRules {
  // Uses the report's runtime version. An absent or future version gets the newest known rules.
  static PythonRules For(const v1::Report& report);

  // Selects the table of character widths.
  PythonVersion version;

  // Which exceptions are printed.

  // Each link is followed to its end before the next is looked at.
  bool walks_recursively = false;
  // A context that is not printed still counts as seen.
  bool visits_hidden_contexts = false;
  bool false_exception_hides_links = false;
  bool groups_and_notes = false;

  // Frames.

  enum class Carets { kNone, kFirstLine, kWholeRange };
  Carets carets = Carets::kNone;
  // A frame without a line prints "None" and never folds. Otherwise it is line -1.
  bool missing_line_is_none = false;
  // Anchors are converted from bytes to characters.
  bool anchors_count_characters = false;
  // Anchors pass over closing parentheses and spaces to the operator or bracket.
  bool anchors_pass_parentheses = false;
  // Wide characters get two carets, and a multi-line range's carets stop before trailing spaces.
  bool measures_width = false;
  // The interactive prompt's numbered files print as "<stdin>".
  bool renames_prompt_files = false;

  // The lines after the frames.

  enum class SyntaxCarets { kOne, kRange, kRangeWithinLine, kRangeByWidth };
  SyntaxCarets syntax_carets = SyntaxCarets::kOne;
  bool newline_after_notes_repr = false;
  // Python prints an empty `__module__` like any other. In other languages it means no module.
  bool prints_empty_module = false;
};

}  // namespace treefall
