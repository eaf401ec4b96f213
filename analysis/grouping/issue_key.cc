#include "analysis/grouping/issue_key.h"

#include <algorithm>

#include "absl/container/flat_hash_set.h"
#include "analysis/graph/leaves.h"
#include "analysis/grouping/key_hash.h"

namespace treefall {
namespace {

constexpr std::string_view kMain = "__main__";

// multiprocessing loads the main script again under this name.
std::string_view ModuleName(std::string_view module) {
  return module == "__mp_main__" ? kMain : module;
}

// Every script is `__main__`, so its file's name stands in. Its folder changes with each deploy.
std::string_view ModuleOrScript(const KeyFrame& frame) {
  if (!frame.module.empty() && ModuleName(frame.module) != kMain) return frame.module;
  std::string_view name = frame.file.substr(frame.file.find_last_of("/\\") + 1);
  if (name.ends_with(".py")) name.remove_suffix(3);
  return name;
}

bool IsComprehension(std::string_view function) {
  return function == "<listcomp>" || function == "<dictcomp>" || function == "<setcomp>";
}

bool IsWhatRan(v1::SourceState state) {
  return state == v1::SOURCE_STATE_UNSPECIFIED || state == v1::SOURCE_STATE_CUT;
}

}  // namespace

KeyFrame KeyFrameOf(const v1::Frame& frame) {
  KeyFrame key{frame.file(), frame.function(), frame.module(), frame.in_app()};
  if (frame.has_line()) key.line = frame.line();
  if (frame.language() == "python" && IsWhatRan(frame.source_state())) key.source = frame.source();
  return key;
}

KeyFrame KeyFrameOf(const v1::Code& code, std::optional<int32_t> line) {
  KeyFrame key{code.file(), code.function(), code.module(), code.in_app(), line};
  if (IsWhatRan(code.source_state())) key.source = code.source();
  return key;
}

KeyFrame RaisingFrame(std::span<const KeyFrame> stack) {
  auto at = std::ranges::find_if(stack.rbegin(), stack.rend(), &KeyFrame::in_app);
  if (at == stack.rend()) at = stack.rbegin();
  KeyFrame raising = *at;
  for (; at != stack.rend() && at->file == raising.file && IsComprehension(raising.function);
       ++at) {
    raising.function = at->function;
  }
  return raising;
}

uint64_t StatementKey(const KeyFrame& raising, const StatementIndex* statements) {
  KeyHash key;
  key.Add(ModuleOrScript(raising)).Add(raising.function);
  if (!raising.line) return key.value();
  const std::optional<uint64_t> tokens =
      statements != nullptr ? statements->HashAt(*raising.line) : std::nullopt;
  return (tokens ? key.Add("tokens").Add(*tokens) : key.Add("line").Add(*raising.line)).value();
}

std::vector<Membership> IssuesOf(std::string_view project, const v1::Report& report,
                                 std::span<const uint64_t> statement_keys) {
  const std::vector<RaisedLeaf> leaves = RaisedLeaves(report);
  KeyHash scope(kKeyVersion);
  scope.Add(project);
  if (!report.fingerprint().empty()) {
    scope.Add("fingerprint");
    for (const std::string& part : report.fingerprint()) scope.Add(part);
    return {{scope.value(), leaves.front().exception, leaves.front().stack}};
  }

  scope.Add("leaf");
  std::vector<Membership> issues;
  absl::flat_hash_set<uint64_t> seen;
  for (const RaisedLeaf& leaf : leaves) {
    const v1::Exception& exception = report.exceptions(static_cast<int>(leaf.exception));
    KeyHash key = scope;
    key.Add(ModuleName(exception.module())).Add(exception.type());
    key.Add(leaf.stack ? statement_keys[*leaf.stack] : 0);
    if (leaves.size() == 1 || seen.insert(key.value()).second) {
      issues.push_back({key.value(), leaf.exception, leaf.stack});
    }
  }
  return issues;
}

}  // namespace treefall
