#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace treefall::tokens {

// A source token, and the chance that a generated token came from it.
struct Link {
  int32_t source;
  float chance;
};

// The links of each generated token, likeliest first. What they leave of 1 is the chance that the
// translator inserted the token.
class Links {
 public:
  std::span<const Link> Of(int32_t token) const {
    return {links_.data() + starts_[token], links_.data() + starts_[token + 1]};
  }

  // With a chance of 0 if there is none.
  Link Best(int32_t token) const { return Of(token).empty() ? Link{0, 0} : Of(token).front(); }

  float Inserted(int32_t token) const {
    float rest = 1;
    for (const Link link : Of(token)) rest -= link.chance;
    return rest > 0 ? rest : 0;
  }

  // Adds the next token.
  void Append(std::span<const Link> links) {
    links_.insert(links_.end(), links.begin(), links.end());
    starts_.push_back(static_cast<int32_t>(links_.size()));
  }

  size_t bytes() const {
    return links_.capacity() * sizeof(Link) + starts_.capacity() * sizeof(int32_t);
  }

 private:
  std::vector<Link> links_;
  std::vector<int32_t> starts_ = {0};
};

}  // namespace treefall::tokens
