// Reduces a message to the words that its programmer wrote.
#pragma once

#include <string>
#include <string_view>

namespace treefall {

// Takes the next run of letters and digits out of `text`. Returns "" at the end.
std::string_view TakeWord(std::string_view& text);

void AppendWord(std::string_view word, std::string& words);

// "order 7 of Ann has no route to Oslo" gives "order of has no route to". What follows a colon is
// left out, since it is often data or another error's message.
std::string FixedWords(std::string_view message, bool with_first_word);

}  // namespace treefall
