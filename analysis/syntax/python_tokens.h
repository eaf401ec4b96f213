// Splits Python source into tokens. Any bytes are accepted, in time that grows linearly, and the
// result does not depend on the version of Python.
#pragma once

#include <cstddef>
#include <optional>
#include <string_view>
#include <vector>

namespace treefall {

// Finds where Python's names, numbers and strings end. Positions are indexes into `source`.
struct LiteralEnd {
  size_t end;
  bool valid;
};

// The end of the name at `start`; `start` itself if none begins there.
size_t EndOfName(std::string_view source, size_t start);

// `start` is at a digit, or at a dot before one.
LiteralEnd EndOfNumber(std::string_view source, size_t start);

// Whether a quote after `word` starts a string with that prefix.
bool IsStringPrefix(std::string_view word);
// Whether a string with this prefix has replacement fields.
bool IsFormatPrefix(std::string_view prefix);

// The end of the string that opens at `quote`. Its fields, if `prefix` gives it any, may nest
// strings in the same quotes. Without a closing quote, it ends where that was found out.
LiteralEnd EndOfString(std::string_view source, size_t quote, std::string_view prefix);

struct PythonToken {
  enum class Kind {
    kName,  // Keywords too.
    kNumber,
    kString,  // With its prefix and quotes. An f-string is one token, whatever it nests.
    kOperator,
    kComment,
    kNewline,  // Ends a logical line. Blank lines, and breaks within a logical line, give none.
    kError,    // What Python refuses: a string with no end, a malformed number, a stray character.
  };

  Kind kind;
  std::string_view text;  // A part of the source.
  size_t offset;          // Of its first byte in the source.
  int line;               // Where it starts, from 1.
  int column;             // In bytes, from 0.
};

// Gives the tokens of a source, which must outlive it and them. Indentation gives none. A bracket
// that is never closed ends at the next line that starts with a word such as `def` or `return`.
class PythonTokenizer {
 public:
  explicit PythonTokenizer(std::string_view source) : source_(source) {}

  // Nothing at the end of the source. The last logical line need not end in a kNewline.
  std::optional<PythonToken> Next();

 private:
  bool BreakEndsLogicalLine(size_t next_line) const;
  PythonToken ScanString(size_t quote);
  PythonToken ScanOperator();
  PythonToken Take(PythonToken::Kind kind, size_t end);

  std::string_view source_;
  size_t at_ = 0;
  size_t line_start_ = 0;
  int line_ = 1;
  int open_brackets_ = 0;
  int broken_f_strings_ = 0;
  bool in_logical_line_ = false;
};

std::vector<PythonToken> TokenizePython(std::string_view source);

// The tokens of the logical line that covers `line`, without comments and layout; for a compound
// statement that is its header, with any body on the same line. A `column` narrows it to the
// statement between semicolons that covers that place. Empty if no statement covers the line.
std::vector<PythonToken> PythonStatementAt(std::string_view source, int line,
                                           std::optional<int> column = std::nullopt);

// Whether `word` can never be a name. `match`, `case` and `type` can.
bool IsPythonKeyword(std::string_view word);

}  // namespace treefall
