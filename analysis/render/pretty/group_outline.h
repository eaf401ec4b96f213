#pragma once

#include <string>
#include <vector>

#include "analysis/render/pretty/page.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Draws the branches that set the members of groups apart, and numbers them. The page must outlive
// this.
class GroupOutline {
 public:
  explicit GroupOutline(Page& page) : page_(page) {}

  // What is drawn between these two is member `position` of `group`, counted from 0. They nest.
  // Groups that nest too deep for the page are told apart by their numbers alone.
  void OpenMember(const v1::Exception& group, int position);
  void CloseMember();

  // Ends a group, saying how many members a limit cut.
  void CloseGroup(const v1::Exception& group);

  // The number of the member that is open, such as "2.1"; empty outside all groups.
  std::string Number() const;

 private:
  struct Level {
    int position;
    bool indented;
  };

  Page& page_;
  std::vector<Level> levels_;
};

}  // namespace treefall
