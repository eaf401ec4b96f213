#pragma once

#include "analysis/text/python_version.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// How one interpreter's traceback module behaves. All that depends on the version is decided here.
struct PythonRules {
  // The report's version decides; one that is newer than all known, or absent, gets the newest.
  static PythonRules For(const v1::Report& report);

  // For the widths of characters.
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
  // Wide characters take two carets, and a longer range's first line ends at its last visible one.
  bool measures_width = false;
  // The interactive prompt's numbered files print as "<stdin>".
  bool renames_prompt_files = false;

  // The lines after the frames.

  enum class SyntaxCarets { kOne, kRange, kRangeWithinLine, kRangeByWidth };
  SyntaxCarets syntax_carets = SyntaxCarets::kOne;
  bool newline_after_notes_repr = false;
  // Python prints an empty `__module__` like any other. Elsewhere, empty means that there is none.
  bool prints_empty_module = false;
};

}  // namespace treefall
