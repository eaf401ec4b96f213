// Tells `treefall run` that its program's death is already handled, so that it does not report the
// death a second time.
#pragma once

#include <sys/types.h>

namespace treefall::agent {

inline constexpr char kRunMarkVariable[] = "TREEFALL_RUN_MARK";

// `treefall run` owns the mark. It lives in System V shared memory, which needs no descriptor.
class RunMark {
 public:
  RunMark();
  RunMark(const RunMark&) = delete;
  RunMark& operator=(const RunMark&) = delete;
  ~RunMark();

  // Names the mark in the environment. Call it in the child that is about to exec the program.
  void ExportToEnvironment() const;

  // Returns false only if it is certain that nothing has handled the program's death.
  bool IsSet() const;

  // Records that the death of `pid` has been reported, or should not be. Does nothing outside
  // `treefall run`.
  static void Set(pid_t pid);

 private:
  struct Shared;

  int id_;
  Shared* shared_ = nullptr;
};

}  // namespace treefall::agent
