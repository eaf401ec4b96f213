// Decides which reports are the same failure, so that a repeat can be counted instead of kept.
//
// Two reports are the same failure only if they agree in all that an issue's key may read, which
// analysis/grouping/key_inputs.h lists, and in their origin, level and mechanism.
#pragma once

#include <cstdint>
#include <span>
#include <string_view>

namespace treefall::agent {

// A hash of a sequence of values, which is the same in every process.
class StableHash {
 public:
  StableHash& Add(uint64_t value) {
    const __uint128_t product = static_cast<__uint128_t>(value_ ^ value) * 0x9e3779b97f4a7c15;
    value_ = (static_cast<uint64_t>(product) ^ static_cast<uint64_t>(product >> 64)) + 1;
    return *this;
  }
  StableHash& Add(std::string_view bytes);
  uint64_t value() const { return value_; }

 private:
  uint64_t value_ = 0x243f6a8885a308d3;
};

// The hashes are those of spool::Likeness.
class Failure {
 public:
  // `report` is an encoded treefall.v1.Report, which must outlive this object. `origin` is a hash
  // of its origin, if that is not in the report. Raw stacks name code by numbers that differ
  // between processes, so `raw_stacks` has a hash for each of them.
  explicit Failure(std::string_view report, uint64_t origin = 0,
                   std::span<const uint64_t> raw_stacks = {});

  uint64_t site() const { return site_; }
  uint64_t hash() const { return hash_; }
  // Takes longer than the others, and is computed at each call.
  uint64_t Shape() const;
  int64_t time_unix_nanos() const { return time_unix_nanos_; }

 private:
  std::string_view report_;
  uint64_t site_ = 0;
  uint64_t hash_ = 0;
  int64_t time_unix_nanos_ = 0;
};

}  // namespace treefall::agent
