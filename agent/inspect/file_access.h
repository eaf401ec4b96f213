// Lets a root process open files as another user would.
#pragma once

#include <sys/types.h>

#include <vector>

namespace treefall::inspect {

// While this object lives, the calling thread and the threads that it starts have only the file
// permissions of the process at the other end of a Unix socket. Does nothing unless this process is
// root and that one is not. Ends this process if the permissions cannot be changed.
class ScopedPeerFileAccess {
 public:
  explicit ScopedPeerFileAccess(int socket);
  ScopedPeerFileAccess(const ScopedPeerFileAccess&) = delete;
  ScopedPeerFileAccess& operator=(const ScopedPeerFileAccess&) = delete;
  ~ScopedPeerFileAccess();

 private:
  bool is_changed_ = false;
  std::vector<gid_t> own_groups_;
};

}  // namespace treefall::inspect
