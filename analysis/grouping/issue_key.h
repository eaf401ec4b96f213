// Decides which issues a report belongs to. docs/reference/issues.md has the rules.
#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "absl/functional/function_ref.h"
#include "analysis/grouping/statements.h"
#include "treefall/v1/issue.pb.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Hashed into every key. Increase it with any change that gives some report a different key.
inline constexpr int kKeyVersion = 1;

// Returns null if the source is not available. The index must outlive the call to IssuesOf().
using StatementsOf = absl::FunctionRef<const StatementIndex*(std::string_view source_hash)>;

// In a fingerprint, this part stands for the key that the leaf would have without a fingerprint.
inline constexpr char kDefaultFingerprint[] = "{{ default }}";

// A coarser key, made only of what a printed traceback shows. If one bug is reported through the
// agent, a Sentry SDK and a log, the issue keys differ but the secondary keys match, so the issues
// can be merged. The stored schemas call it "kin", and call its source level "sight".
struct SecondaryIssueKey {
  // How much of the raising frame's source the report had. The numbers are stored.
  enum class SourceLevel { kWhole = 1, kExcerpt = 2, kPrinted = 3 };

  uint64_t hash = 0;  // 0 if the issue has no secondary key.
  SourceLevel source_level = SourceLevel::kWhole;
  // A further hash that must match if both issues have one. 0 if absent.
  uint64_t detail = 0;
};

// One issue that a report belongs to.
struct Membership {
  uint64_t issue = 0;
  v1::IssueKey key;
  SecondaryIssueKey secondary_key;
  // The report's leaves in this issue, as indexes into Report.exceptions, in traceback order.
  std::vector<uint32_t> leaves;
  // The RaisingFrame() of the first leaf. It points into the report, and is null without a stack.
  const v1::Frame* site = nullptr;
};

// The distinct issues of the report's leaves, in leaf order. A fingerprint without
// kDefaultFingerprint gives a single issue. Projects never share an issue. The report must have
// passed ValidateReport, and its stacks must have `frames`. This reads only the fingerprint, the
// stacks, and the types, modules, stacks and links of `exceptions` and `enclosing`, in linear time.
std::vector<Membership> IssuesOf(std::string_view project, const v1::Report& report,
                                 StatementsOf statements);

}  // namespace treefall
