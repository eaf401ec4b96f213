// Generates the reports of a simulated fleet, encoded as the fleet's couriers would send them.
#pragma once

#include <cstdint>
#include <random>
#include <string>
#include <vector>

#include "treefall/v1/ingest.pb.h"

namespace treefall {

// The fleet has 1,000 hosts on three releases, and 2,000 distinct failures of 5 to 60 frames. Every
// tenth failure is an exception group. The failure of rank N occurs 1/N as often as the most common
// one. The set of failures is the same in every run.
class FleetModel {
 public:
  using Random = std::mt19937_64;

  explicit FleetModel(bool has_locals);

  // A request that holds the text of every source file. Send it before any batch.
  const v1::IngestRequest& sources() const { return sources_; }

  // Returns an encoded v1::Batch from one random host. The first report is dated `time`, in Unix
  // nanoseconds, and each later one is `step` nanoseconds after the one before.
  std::string Batch(int reports, int64_t time, int64_t step, Random& random) const;

 private:
  using Path = std::vector<uint32_t>;  // A call stack, as indexes into `codes_`.

  struct Failure {
    std::vector<Path> paths;  // The root exception's stack, then one for each group member.
    std::string stacks;       // The same stacks, as encoded fields of a v1::Report.
  };

  void AddFile(int file);
  void AddFailure(Random& random);

  bool has_locals_;
  v1::IngestRequest sources_;
  std::vector<std::string> codes_ = {""};  // Encoded v1::Code messages, by code number.
  std::vector<Failure> failures_;
};

}  // namespace treefall
