#pragma once

#include <chrono>
#include <condition_variable>
#include <mutex>

namespace treefall {

// Lets a few threads work at a time. More than there are cores would only take those from the one
// that commits, and fill the caches with each other's data.
class Turns {
 public:
  // It waits for its turn, but not for long: another thread's work may be slow.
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

  explicit Turns(int at_once) : free_(at_once) {}

 private:
  std::mutex mutex_;
  std::condition_variable freed_;
  int free_;
};

}  // namespace treefall
