// Text in which a regular expression finds just what FoldedText::Has does.
//
// It is the folded text, with where its words part made plain. A letter at a hump is upper-case. A
// byte that is not printable ASCII is two bytes from 0x10 to 0x1f, which count as letters, and a
// 0x01 stands where a word parts beside such a byte. So a search for ASCII can skip nearly every
// row by a substring, and a newline is free to part two texts.
#pragma once

#include <string>

#include "storage/model/report_filter.h"

namespace treefall::clickhouse {

void AppendSearchText(const FoldedText& folded, std::string& encoded);

// Conditions on a column of marked texts. The second is cheap, and holds wherever the first does.
std::string HasWords(const std::string& column, const Clause::Term& term);
std::string MayHaveWords(const std::string& column, const Clause::Term& term);

}  // namespace treefall::clickhouse
