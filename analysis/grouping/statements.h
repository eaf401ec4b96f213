#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "treefall/v1/code.pb.h"

namespace treefall {

// It points into its StatementIndex.
struct Statement {
  // Of its tokens. Layout and comments do not count.
  uint64_t hash = 0;
  // On one line, and shortened.
  std::string_view text;
  // The innermost class around it, if any.
  std::string_view class_name;
};

// The statements of a source, found in linear time. Columns do not count, as only some versions of
// Python have them: statements that share a logical line are one. It keeps no pointer to the
// source, and any thread may read it.
class StatementIndex {
 public:
  explicit StatementIndex(const v1::Source& source);

  // The logical line of Python that covers `line`. A definition's decorators are part of it, since
  // CPython up to 3.10 blames the definition for their failures. Where the text is not Python, as
  // with a quote or a bracket that is never closed, this is LineAt.
  std::optional<Statement> StatementAt(int32_t line) const;

  // The innermost `with` whose header or block covers `line`, else StatementAt. CPython 3.9 blames
  // the end of the block for a failure in `__exit__`.
  std::optional<Statement> WithAt(int32_t line) const;

  // The one line, in any language. Nothing where it is blank or past the end.
  std::optional<Statement> LineAt(int32_t line) const;

  // LineAt, but the hash takes in up to five more lines, while a bracket is open. It holds in an
  // excerpt too, which may start inside a string or a statement.
  std::optional<Statement> LinesFrom(int32_t line) const;

  // The memory that it holds.
  size_t bytes() const;

 private:
  class Builder;

  // A part of `texts_`.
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
    // An index into `statements_`, or -1.
    int32_t with = -1;
  };

  const LogicalLine* Find(int32_t line) const;
  Statement View(const LogicalLine& statement) const;
  std::string_view View(Text text) const;
  Text Keep(std::string_view text);

  std::vector<Line> lines_;
  std::vector<LogicalLine> statements_;
  std::string texts_;
};

}  // namespace treefall
