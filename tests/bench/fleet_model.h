// The failures of a made-up fleet, as its couriers would send them.
#pragma once

#include <cstdint>
#include <random>
#include <string>
#include <vector>

#include "treefall/v1/ingest.pb.h"

namespace treefall {

// 1,000 hosts on three releases, and 2,000 failures of 5 to 60 frames, of which every tenth is a
// group. The one of rank N comes 1/N as often as the first. Every run has the same.
class FleetModel {
 public:
  using Random = std::mt19937_64;

  explicit FleetModel(bool has_locals);

  // It has the text of every file.
  const v1::IngestRequest& sources() const { return sources_; }

  // An encoded v1::Batch of one host, with reports from `time` on, `step` nanoseconds apart.
  std::string Batch(int reports, int64_t time, int64_t step, Random& random) const;

 private:
  using Path = std::vector<uint32_t>;  // Of codes' numbers.

  struct Failure {
    std::vector<Path> paths;  // A group's own, and then its members'.
    std::string stacks;       // Encoded fields of a v1::Report.
  };

  void AddFile(int file);
  void AddFailure(Random& random);

  bool has_locals_;
  v1::IngestRequest sources_;
  std::vector<std::string> codes_ = {""};  // Encoded, by number.
  std::vector<Failure> failures_;
};

}  // namespace treefall
