// How `treefall run` learns that the death of its program needs no report from it.
#pragma once

#include <sys/types.h>

namespace treefall::agent {

inline constexpr char kRunMarkVariable[] = "TREEFALL_RUN_MARK";

// For `treefall run` to hold. It is in System V shared memory, which needs no descriptor.
class RunMark {
 public:
  RunMark();
  RunMark(const RunMark&) = delete;
  RunMark& operator=(const RunMark&) = delete;
  ~RunMark();

  // Call it in the child, which is about to become the program.
  void PassOn() const;

  // False only if it is known that nobody has seen to the program's death.
  bool IsSet() const;

  // The death of `pid` is reported, or is not to be. It does nothing outside of `treefall run`.
  static void Set(pid_t pid);

 private:
  struct Shared;

  int id_;
  Shared* shared_ = nullptr;
};

}  // namespace treefall::agent
