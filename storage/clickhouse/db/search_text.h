// Encodes the column `text` so that a regular expression matches exactly what FoldedText::Has does.
//
// The encoding is the folded text with explicit word boundaries. A letter at a camelCase boundary
// is upper-case. A byte that is not printable ASCII becomes two bytes from 0x10 to 0x1f, which
// count as letters, and 0x01 marks a word boundary next to such a byte. So a substring search can
// rule out nearly every row, and a newline can separate two texts.
#pragma once

#include <string>

#include "storage/model/report_filter.h"

namespace treefall::clickhouse {

void AppendSearchText(const FoldedText& folded, std::string& encoded);

// Conditions on encoded text. MayHaveWords is a cheap prefilter that is true wherever HasWords is.
std::string HasWords(const std::string& column, const Clause::Term& term);
std::string MayHaveWords(const std::string& column, const Clause::Term& term);

}  // namespace treefall::clickhouse
