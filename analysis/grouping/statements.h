// Finds the statement on a source line, and hashes it so that reformatting keeps the issue key.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "treefall/v1/code.pb.h"

namespace treefall {

// The views point into the StatementIndex.
struct Statement {
  // The hash of the tokens, which ignores layout and comments.
  uint64_t hash = 0;
  // On one line, and shortened.
  std::string_view text;
  // The innermost enclosing class, if any.
  std::string_view class_name;
};

// The statements of a source, indexed in linear time. Statements on one logical line count as one,
// because only some Python versions report columns. The source need not outlive the index, and any
// thread may read the index.
class StatementIndex {
 public:
  explicit StatementIndex(const v1::Source& source);

  // The logical line of Python that covers `line`. A definition includes its decorators, since
  // CPython up to 3.10 reports their failures at the definition. Falls back to LineAt() if the text
  // is not valid Python, as with an unclosed quote or bracket.
  std::optional<Statement> StatementAt(int32_t line) const;

  // The innermost `with` whose header or block covers `line`, or else StatementAt(). CPython 3.9
  // reports a failure in `__exit__` at the end of the block.
  std::optional<Statement> WithAt(int32_t line) const;

  // The single line, in any language. Nullopt if the line is blank or out of range.
  std::optional<Statement> LineAt(int32_t line) const;

  // Like LineAt(), but the hash includes up to five more lines while a bracket is open. This also
  // works in an excerpt, which may start inside a string or a statement.
  std::optional<Statement> LinesFrom(int32_t line) const;

  // Memory use.
  size_t bytes() const;

 private:
  class Builder;

  // A substring of `texts_`.
  struct Text {
    uint32_t start = 0;
    uint32_t size = 0;
  };
  struct Line {
    uint64_t hash = 0;
    Text text;
  };
  struct LogicalLine {
    int32_t first_line = 0;
    int32_t last_line = 0;
    uint64_t hash = 0;
    Text text;
    Text class_name;
    // The index in `statements_` of the innermost `with`, or -1.
    int32_t with = -1;
  };

  const LogicalLine* Find(int32_t line) const;
  Statement View(const LogicalLine& statement) const;
  std::string_view View(Text text) const;
  Text StoreText(std::string_view text);

  std::vector<Line> lines_;
  std::vector<LogicalLine> statements_;
  std::string texts_;
};

}  // namespace treefall
