// Decides which exceptions of a report the interpreter prints, and where.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "analysis/render/python/rules.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// A group's member is printed each time that it occurs, but a cause or context is printed only
// under the occurrence that reached it first. The order of the interpreter's walk therefore
// matters. Memory and time are bounded for any graph.
class PythonOutline {
 public:
  // One occurrence of an exception.
  struct Entry {
    uint32_t exception = 0;
    // The entry that is printed above this one.
    std::optional<uint32_t> earlier;
    bool earlier_is_cause = false;
    // The index of the first of the members' consecutive entries. Absent if none prints a link.
    std::optional<uint32_t> first_member;
  };

  // `report` must have an exception, and must outlive this object.
  PythonOutline(const v1::Report& report, const PythonRules& rules);

  const Entry& root() const { return entries_.front(); }
  const Entry& Earlier(const Entry& entry) const { return entries_[*entry.earlier]; }
  Entry Member(const Entry& group, int index) const;
  // Whether the entry is printed as a box of members.
  bool IsGroup(const Entry& entry) const;

 private:
  void WalkRecursively();
  void WalkWithStack();
  bool ShowsLinks(const v1::Exception& exception) const;
  uint32_t Add(uint32_t exception);
  std::optional<uint32_t> AddCause(uint32_t entry);
  std::optional<uint32_t> AddContext(uint32_t entry);
  const v1::Exception& ExceptionOf(const Entry& entry) const;

  const v1::Report& report_;
  const PythonRules rules_;
  std::vector<Entry> entries_;
  std::vector<bool> seen_;
};

}  // namespace treefall
