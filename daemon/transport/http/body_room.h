#pragma once

#include <cstddef>
#include <map>
#include <optional>
#include <string>

namespace treefall {

// Bounds the memory of the bodies that are arriving or waiting, and each sender's share of it. For
// one thread.
class BodyRoom {
 public:
  // A token's hash, or nothing for whoever has shown no valid one in the headers.
  using Sender = std::optional<std::string>;

  explicit BodyRoom(size_t largest_body) : largest_body_(largest_body) {}

  // Counts a body as `after` bytes in place of `before`, and returns whether there is room for it.
  bool Resize(const Sender& sender, size_t before, size_t after) {
    all_ += after - before;
    const size_t own = by_sender_[sender] += after - before;
    if (own == 0) by_sender_.erase(sender);
    const size_t extra = after <= kSmall ? kShare : 0;
    return after <= kTiny || (own <= (sender ? largest_body_ : 0) + kShare + extra &&
                              all_ <= largest_body_ + 4 * kShare + 2 * extra);
  }

 private:
  static constexpr size_t kShare = size_t{8} << 20;
  // These have more room, so that a few large ones cannot keep them out.
  static constexpr size_t kSmall = size_t{256} << 10;
  // These always have room, as for signing in.
  static constexpr size_t kTiny = size_t{2} << 10;

  const size_t largest_body_;
  size_t all_ = 0;
  std::map<Sender, size_t> by_sender_;
};

}  // namespace treefall
