// Which issues a report is in. docs/reference/issues.md has the rules.
#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "absl/functional/function_ref.h"
#include "analysis/grouping/statements.h"
#include "treefall/v1/issue.pb.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Part of every key. Raise it with any change that gives a report another key.
inline constexpr int kKeyVersion = 1;

// Null where there is no text. Results outlive the call.
using StatementsOf = absl::FunctionRef<const StatementIndex*(std::string_view source_hash)>;

// The part of a fingerprint that stands for the leaf's own key.
inline constexpr char kOwnKey[] = "{{ default }}";

// What is left of a key where the source of the report saw the least. Issues that have the same,
// and came by different ways, are one bug.
struct Kin {
  // How much there was of the raising frame's file. The numbers are stored.
  enum class Sight { kWhole = 1, kExcerpt = 2, kPrinted = 3 };

  uint64_t hash = 0;  // 0 if it has none.
  Sight sight = Sight::kWhole;
  // More that must agree, where both have it. 0 if it has none.
  uint64_t detail = 0;
};

struct Membership {
  uint64_t issue = 0;
  v1::IssueKey key;
  Kin kin;
  // All the leaves that are in it, as indexes into Report.exceptions, in order.
  std::vector<uint32_t> leaves;
  // Where the first was raised: the innermost frame of the application's own code, else the
  // innermost. It points into the report, and is null where there is no frame.
  const v1::Frame* site = nullptr;
};

// The issue of each distinct leaf, once each and in their order; with a fingerprint, its issue
// alone. No two projects share an issue. The report must have passed ValidateReport, and its stacks
// must have `frames`. Only its fingerprint, its stacks, and the types, modules, stacks and links of
// its `exceptions` and `enclosing` are read. The time grows linearly with them.
std::vector<Membership> IssuesOf(std::string_view project, const v1::Report& report,
                                 StatementsOf statements);

}  // namespace treefall
