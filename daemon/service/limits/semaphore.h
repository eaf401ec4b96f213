// Limits how many threads do CPU-bound work at once.
#pragma once

#include <chrono>
#include <condition_variable>
#include <mutex>

namespace treefall {

// More workers than cores would only starve the thread that commits, and evict each other's data
// from the CPU caches.
class Turns {
 public:
  // Waits for a free permit, but proceeds without one after 250 ms, because another thread's work
  // may be slow.
  class Turn {
   public:
    explicit Turn(Turns& turns) : turns_(turns) {
      std::unique_lock lock(turns_.mutex_);
      turns_.freed_.wait_for(lock, std::chrono::milliseconds(250),
                             [&] { return turns_.free_ > 0; });
      --turns_.free_;
    }
    Turn(const Turn&) = delete;
    Turn& operator=(const Turn&) = delete;
    ~Turn() {
      const std::lock_guard lock(turns_.mutex_);
      ++turns_.free_;
      turns_.freed_.notify_one();
    }

   private:
    Turns& turns_;
  };

  explicit Turns(int permits) : free_(permits) {}

 private:
  std::mutex mutex_;
  std::condition_variable freed_;
  int free_;
};

}  // namespace treefall
