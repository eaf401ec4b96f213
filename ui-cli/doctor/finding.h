// The result of one of `treefall doctor`'s checks.
#pragma once

#include <string>
#include <vector>

namespace treefall::cli {

struct Finding {
  enum class Status {
    kOk,
    kWarning,  // A report would arrive, but late or with less in it.
    kFailed,   // A report would not arrive.
  };

  std::string check;  // Such as "spool".
  Status status = Status::kOk;
  std::string detail;
  std::string fix;  // Empty for kOk.
};

using Findings = std::vector<Finding>;

}  // namespace treefall::cli
