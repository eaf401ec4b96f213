#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "treefall/v1/code.pb.h"

namespace treefall {

// A hash of the tokens of each logical line of a Python source, from one pass over it. Layout and
// comments do not count. Nor do columns, which only some versions of Python have: statements that
// share a logical line share a hash.
class StatementIndex {
 public:
  explicit StatementIndex(const v1::Source& source);

  // Nothing where no statement covers `line`.
  std::optional<uint64_t> HashAt(int32_t line) const;

  // The memory that it holds.
  size_t bytes() const { return statements_.capacity() * sizeof(Statement); }

 private:
  struct Statement {
    int32_t first_line;
    int32_t last_line;
    uint64_t hash;
  };

  std::vector<Statement> statements_;
};

}  // namespace treefall
