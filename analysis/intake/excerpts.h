// Turns the few source lines that arrive with a frame into a source of the report.
#pragma once

#include <cstdint>
#include <map>
#include <string>

#include "treefall/v1/report.pb.h"

namespace treefall::intake {

// The report must outlive this object.
class Excerpts {
 public:
  explicit Excerpts(v1::Report& report) : report_(report) {}

  // Makes `lines` the source of `frame`. Each line ends in "\n".
  void Attach(v1::Frame& frame, int64_t first_line, std::string lines);

 private:
  v1::Report& report_;
  std::map<std::string, std::string> hashes_;  // By text.
};

}  // namespace treefall::intake
