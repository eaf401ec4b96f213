#pragma once

#include <string>
#include <string_view>

#include "treefall/v1/report.pb.h"

namespace treefall {

// Adds an exception whose stack has a frame for each letter, and returns its index.
inline uint32_t AddException(v1::Report& report, const std::string& type,
                             std::string_view letters = "") {
  v1::Exception& exception = *report.add_exceptions();
  exception.set_type(type);
  if (!letters.empty()) {
    exception.set_stack(report.stacks_size());
    v1::Stack& stack = *report.add_stacks();
    for (const char letter : letters) stack.add_frames()->set_function({letter});
  }
  return report.exceptions_size() - 1;
}

}  // namespace treefall
