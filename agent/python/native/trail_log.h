// The lines that a thread has run, kept so that remembering them as of now copies nothing.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "agent/python/native/python.h"

namespace treefall::python {

struct TrailStep {
  Ref code;
  int32_t offset = 0;
  int32_t line = 0;
};

// The last `length` steps, in two blocks of that size that take turns. A copy shares the blocks,
// and stays as it is while the original goes on; only the original may be added to.
//
// Dropping a step can free its code, which can run Python. Every method is done with its members
// by then.
class TrailLog {
 public:
  explicit TrailLog(size_t length = 0) : length_(length) {}

  void Add(PyObject* code, int32_t offset, int32_t line) {
    std::shared_ptr<Block> dropped;
    if (!current_ || size_ == length_) {
      std::shared_ptr<Block> next =
          previous_.use_count() == 1 ? std::move(previous_) : std::make_shared<Block>();
      dropped = std::exchange(previous_, std::exchange(current_, std::move(next)));
      size_ = 0;
    }
    if (size_ == current_->size()) current_->emplace_back();
    TrailStep step{Ref::Borrowed(code), offset, line};
    std::swap(step, (*current_)[size_++]);
  }

  // The code of the newest step, or null.
  PyObject* last_code() const { return size_ > 0 ? (*current_)[size_ - 1].code.get() : nullptr; }

  // Oldest first.
  std::vector<TrailStep> Steps() const {
    std::vector<TrailStep> steps;
    const auto copy = [&](const TrailStep& step) {
      steps.push_back({Ref::Borrowed(step.code.get()), step.offset, step.line});
    };
    for (size_t at = size_; previous_ && at < length_; ++at) copy((*previous_)[at]);
    for (size_t at = 0; at < size_; ++at) copy((*current_)[at]);
    return steps;
  }

 private:
  using Block = std::vector<TrailStep>;

  size_t length_;
  std::shared_ptr<Block> previous_, current_;
  size_t size_ = 0;  // How much of `current_` is new.
};

}  // namespace treefall::python
