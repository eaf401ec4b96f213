// The result of aligning two texts: which source tokens each generated token may have come from.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace treefall::tokens {

// A source token, and the posterior probability that a generated token came from it.
struct Link {
  int32_t source;
  float probability;
};

// The links of each generated token, most probable first. They sum to at most 1, and the remainder
// is the probability that the translator inserted the token.
class Links {
 public:
  std::span<const Link> Of(int32_t token) const {
    return {links_.data() + starts_[token], links_.data() + starts_[token + 1]};
  }

  // Has probability 0 if the token has no link.
  Link Best(int32_t token) const { return Of(token).empty() ? Link{0, 0} : Of(token).front(); }

  float Inserted(int32_t token) const {
    float rest = 1;
    for (const Link link : Of(token)) rest -= link.probability;
    return rest > 0 ? rest : 0;
  }

  // Appends the links of the next generated token.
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
