#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <utility>

#include "treefall/v1/report.pb.h"

namespace treefall::foreign {

// Makes the few lines that came with a frame into a source of the report, which must outlive it.
class Excerpts {
 public:
  explicit Excerpts(v1::Report& report) : report_(report) {}

  // `lines` each end in "\n". The frame has its language.
  void Give(v1::Frame& frame, int64_t first_line, std::string lines);

 private:
  v1::Report& report_;
  std::map<std::pair<int64_t, std::string>, std::string> hashes_;
  int64_t bytes_ = 0;
};

}  // namespace treefall::foreign
