#pragma once

#include "treefall/exception_group.h"

namespace treefall::internal {

// What the agent reads of a group, and programs do not.
struct Access {
  static const Enclosure* GroupOf(const Member& member) { return member.group_.get(); }
  static const Enclosure* GroupOf(const ExceptionGroup& group) { return group.outer_.get(); }
  static const std::optional<std::string>& TaskOf(const ExceptionGroup& group) {
    return group.task_;
  }
  static const Chain& ChainOf(const ExceptionGroup& group) { return group.chain_; }
};

}  // namespace treefall::internal
