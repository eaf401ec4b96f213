#pragma once

#include <exception>
#include <optional>
#include <string>
#include <vector>

#include "agent/core/draft.h"
#include "agent/core/settings.h"
#include "treefall/exception_group.h"

// What the agent reads of a group, and programs do not.
struct treefall::internal::Access {
  static const Enclosure* GroupOf(const Member& member) { return member.group_.get(); }
  static const Enclosure* GroupOf(const ExceptionGroup& group) { return group.outer_.get(); }
  static const std::optional<std::string>& TaskOf(const ExceptionGroup& group) {
    return group.task_;
  }
  static const Chain& ChainOf(const ExceptionGroup& group) { return group.chain_; }
};

namespace treefall::cpp {

// What is to be reported: `error` if it is not null, and else `pointer`.
struct Subject {
  const std::exception* error = nullptr;
  std::exception_ptr pointer;
  // Of a member.
  std::optional<std::string> task;
  const internal::Enclosure* group = nullptr;
};

// Puts its exceptions and their stacks in the draft. Returns the objects that were thrown. The only
// code of the program's that it runs is `what()`.
std::vector<const void*> Describe(const Subject& subject, const agent::Settings& settings,
                                  agent::Draft& draft);

}  // namespace treefall::cpp
