#include "agent/core/run_mark.h"

#include <sys/mman.h>
#include <sys/shm.h>
#include <unistd.h>

#include <cstdlib>
#include <string>

#include "agent/spool/system.h"

namespace treefall::agent {
namespace {

// A wrapper such as `timeout` kills itself with the signal that killed its child. So a mark that
// another process set this recently counts for the program too.
constexpr int64_t kWrapperMillis = 3000;

}  // namespace

struct RunMark::Shared {
  pid_t program;
  bool is_set;
  int64_t set_by_another_at;
};

RunMark::RunMark() : id_(shmget(IPC_PRIVATE, sizeof(Shared), 0600)) {
  void* shared = id_ >= 0 ? shmat(id_, nullptr, 0) : MAP_FAILED;
  shmctl(id_, IPC_RMID, nullptr);
  if (shared != MAP_FAILED) shared_ = static_cast<Shared*>(shared);
}

RunMark::~RunMark() {
  if (shared_ != nullptr) shmdt(shared_);
}

void RunMark::ExportToEnvironment() const {
  if (shared_ == nullptr) return;
  shared_->program = getpid();
  setenv(kRunMarkVariable, (std::to_string(id_) + " " + std::to_string(getppid())).c_str(), 1);
}

bool RunMark::IsSet() const {
  return shared_ == nullptr || shared_->is_set ||
         spool::CoarseMillis() - shared_->set_by_another_at < kWrapperMillis;
}

void RunMark::Set(pid_t pid) {
  char* text = std::getenv(kRunMarkVariable);
  if (text == nullptr) return;
  const auto id = static_cast<int>(std::strtol(text, &text, 10));
  // The variable can outlive the segment, and the id may then belong to another program.
  shmid_ds status{};
  if (shmctl(id, IPC_STAT, &status) != 0 || status.shm_segsz != sizeof(Shared) ||
      status.shm_cpid != std::strtol(text, nullptr, 10)) {
    return;
  }
  void* mapping = shmat(id, nullptr, 0);
  if (mapping == MAP_FAILED) return;
  Shared& shared = *static_cast<Shared*>(mapping);
  if (shared.program == pid) {
    shared.is_set = true;
  } else {
    shared.set_by_another_at = spool::CoarseMillis();
  }
  shmdt(mapping);
}

}  // namespace treefall::agent
