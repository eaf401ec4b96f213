// Reads and masks the source files of frames that were captured from outside their process.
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

class HostSources {
 public:
  // Paths are resolved under `root`. If that is a sysroot, its files are copies that were made
  // later, and native sources may be outside it. `rules` must outlive this object.
  HostSources(std::string root, size_t max_bytes, agent::TextRules& rules, bool is_sysroot = false)
      : root_(std::move(root)), is_sysroot_(is_sysroot), max_bytes_(max_bytes), rules_(rules) {}

  // Attaches the frame's source file, unless the file changed after `loaded_nanos`: the time when
  // the process loaded it or, for native code, when the binary was built. For a Python frame, the
  // file must also define the function at `first_line`.
  void AttachSource(v1::Frame& frame, int64_t loaded_nanos, int first_line = 0);

  // The sources that have been attached to a frame.
  std::vector<agent::Source*> all() const;

  // Files that were not attached because the frame's code was only generated from them.
  const std::set<std::string>& generated_files() const { return generated_files_; }

  // Returns the binary's modification time, or 0.
  int64_t BuildTimeNanos(const std::string& binary) const;

 private:
  struct File {
    std::unique_ptr<agent::Source> source;  // Null if there is no text.
    int64_t changed_nanos = 0;
    std::vector<std::string> lines;  // Filled in only for Python files.
    bool is_attached = false;
  };

  File Read(const std::string& path, bool is_python);

  const std::string root_;
  const bool is_sysroot_;
  const size_t max_bytes_;
  agent::TextRules& rules_;
  std::map<std::string, File> files_;
  std::set<std::string> generated_files_;
};

}  // namespace treefall::inspect
