#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "agent/core/code.h"
#include "agent/core/encoder.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

// The source files of frames that were read from outside, masked. `rules` must outlive it.
class HostSources {
 public:
  // Paths start at `root`.
  HostSources(std::string root, size_t most_bytes, agent::TextRules& rules)
      : root_(std::move(root)), most_bytes_(most_bytes), rules_(rules) {}

  // Gives the frame its file's text, unless that was touched after the process loaded it, at
  // `loaded_nanos`. For machine code, that is when it was built. A Python function must stand at
  // its `first_line` there.
  void GiveText(v1::Frame& frame, int64_t loaded_nanos, int first_line = 0);

  // Those that it has given.
  std::vector<agent::Source*> all() const;

  // Files that were withheld from code that was generated from them.
  const std::set<std::string>& not_the_code() const { return not_the_code_; }

  // When the binary was written, or 0.
  int64_t BuiltAt(const std::string& binary) const;

 private:
  struct File {
    std::unique_ptr<agent::Source> source;  // Null if there is no text.
    int64_t touched_nanos = 0;
    std::vector<std::string> lines;  // Of Python alone.
    bool is_given = false;
  };

  File Read(const std::string& path, bool is_python);

  const std::string root_;
  const size_t most_bytes_;
  agent::TextRules& rules_;
  std::map<std::string, File> files_;
  std::set<std::string> not_the_code_;
};

}  // namespace treefall::inspect
