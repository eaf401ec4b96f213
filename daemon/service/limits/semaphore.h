// Limits how many threads do CPU-bound work at once.
#pragma once

#include <chrono>
#include <condition_variable>
#include <mutex>

namespace treefall {

// More workers than cores would only starve the thread that commits, and evict each other's data
// from the CPU caches.
class Semaphore {
 public:
  // Waits for a free permit, but proceeds without one after 250 ms, because another thread's work
  // may be slow.
  class Permit {
   public:
    explicit Permit(Semaphore& semaphore) : semaphore_(semaphore) {
      std::unique_lock lock(semaphore_.mutex_);
      semaphore_.freed_.wait_for(lock, std::chrono::milliseconds(250),
                                 [&] { return semaphore_.free_ > 0; });
      --semaphore_.free_;
    }
    Permit(const Permit&) = delete;
    Permit& operator=(const Permit&) = delete;
    ~Permit() {
      const std::lock_guard lock(semaphore_.mutex_);
      ++semaphore_.free_;
      semaphore_.freed_.notify_one();
    }

   private:
    Semaphore& semaphore_;
  };

  explicit Semaphore(int permits) : free_(permits) {}

 private:
  std::mutex mutex_;
  std::condition_variable freed_;
  int free_;
};

}  // namespace treefall
