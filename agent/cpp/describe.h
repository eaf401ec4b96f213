// Converts a C++ exception, with its causes and members, into the draft of a report.
#pragma once

#include <exception>
#include <optional>
#include <string>
#include <vector>

#include "agent/core/draft.h"
#include "agent/core/settings.h"
#include "treefall/exception_group.h"

// Gives the agent access to the private state of groups and their members.
struct treefall::internal::Access {
  static const Enclosure* GroupOf(const Member& member) { return member.group_.get(); }
  static const Enclosure* GroupOf(const ExceptionGroup& group) { return group.outer_.get(); }
  static const std::optional<std::string>& TaskOf(const ExceptionGroup& group) {
    return group.task_;
  }
  static const Chain& ChainOf(const ExceptionGroup& group) { return group.chain_; }
};

namespace treefall::cpp {

// The exception to report: `error` if that is not null, otherwise `pointer`.
struct Subject {
  const std::exception* error = nullptr;
  std::exception_ptr pointer;
  // These two are set when the exception is a member that was taken out of a group.
  std::optional<std::string> task;
  const internal::Enclosure* group = nullptr;
};

// Adds the subject's exceptions and their stacks to `draft`, and returns the thrown objects. The
// only application code that it runs is `what()`.
std::vector<const void*> Describe(const Subject& subject, const agent::Settings& settings,
                                  agent::Draft& draft);

}  // namespace treefall::cpp
