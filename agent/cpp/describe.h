#pragma once

#include <exception>
#include <optional>
#include <string>
#include <vector>

#include "agent/core/draft.h"
#include "agent/core/settings.h"
#include "treefall/exception_group.h"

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
