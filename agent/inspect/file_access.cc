#include "agent/inspect/file_access.h"

#include <grp.h>
#include <sys/fsuid.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <climits>

namespace treefall::inspect {

ScopedPeerFileAccess::ScopedPeerFileAccess(int socket) {
  ucred peer{};
  socklen_t size = sizeof peer;
  if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) _exit(1);
  is_changed_ = geteuid() == 0 && peer.uid != 0;
  if (!is_changed_) return;
  own_groups_.resize(NGROUPS_MAX);
  own_groups_.resize(std::max(getgroups(NGROUPS_MAX, own_groups_.data()), 0));
  std::vector<gid_t> groups(NGROUPS_MAX);
  size = NGROUPS_MAX * sizeof(gid_t);
  if (getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, groups.data(), &size) != 0) size = 0;
  // Where these two are forbidden, the peer could not have left root's groups either.
  setgroups(size / sizeof(gid_t), groups.data());
  setfsgid(peer.gid);
  setfsuid(peer.uid);  // This also drops the capabilities that override a file's permissions.
  if (static_cast<uid_t>(setfsuid(peer.uid)) != peer.uid) _exit(1);  // It returns the earlier id.
}

ScopedPeerFileAccess::~ScopedPeerFileAccess() {
  if (!is_changed_) return;
  setfsuid(geteuid());
  setfsgid(getegid());
  setgroups(own_groups_.size(), own_groups_.data());
}

}  // namespace treefall::inspect
