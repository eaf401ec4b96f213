// Finds the Python lock, or other object, that a thread or a task waits for, and who holds it.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "agent/inspect/python_tasks.h"

namespace treefall::inspect {

// The state that one of the kernel's threads has in one interpreter.
struct LocatedThread {
  pid_t id = 0;      // 0 if the kernel's thread was not found.
  size_t index = 0;  // In ProcessSnapshot::threads.
  uint64_t state = 0, gil = 0;
  bool holds_gil = false;
  // The first argument of its system call, which for `futex` is the address that it waits on.
  uint64_t futex = 0;
  std::vector<PythonFrame> frames;  // The innermost ones, innermost first, without locals.
  std::optional<v1::Wait> wait;
};

// All lists of frames are innermost first.
class PythonWaits {
 public:
  // `python` must outlive this object. `ids` maps values of `threading.get_ident()` to thread ids.
  PythonWaits(const PythonReader& python, absl::flat_hash_map<uint64_t, pid_t> ids)
      : python_(python), objects_(python.objects), ids_(std::move(ids)) {}

  // Sets the `wait` of one interpreter's threads. `thread_objects` are its threading.Threads.
  void FindForThreads(std::vector<LocatedThread>& threads,
                      const std::vector<uint64_t>& thread_objects);

  // Returns the wait if the innermost frames are those of a method such as `Event.wait`.
  std::optional<v1::Wait> InMethod(std::span<const PythonFrame> frames);

  // Returns a variable of these frames that holds `object`, such as "self.lock", or "".
  std::string NameOf(uint64_t object, std::span<const PythonFrame> frames);

  // A plain lock does not record its owner. This sets the owner where exactly one thread or task
  // is inside a `with` statement for the lock. The owner of a future is the thread that runs its
  // job.
  void FindOwners(std::vector<LocatedThread>& threads, std::vector<PythonTask>& tasks);

 private:
  using Names = absl::flat_hash_map<uint64_t, std::string>;

  std::optional<v1::Wait> OfThread(const LocatedThread& thread,
                                   const std::vector<uint64_t>& thread_objects);
  std::optional<v1::Wait> OnNativeLock(const LocatedThread& thread);
  std::string_view KindOfNativeLock(uint64_t lock);
  std::optional<v1::Wait> OnOwnPool(uint64_t future, std::span<const PythonFrame> frames);
  std::optional<v1::Wait> OnConnectionPool(std::span<const PythonFrame> frames);
  void SetRecordedOwner(uint64_t ident, v1::Wait& wait);
  bool IsBlockedOn(const LocatedThread& thread, uint64_t lock_field);
  void SetOwner(std::optional<uint64_t> ident, v1::Wait& wait);
  void SetOwnerFromField(uint64_t object, std::string_view field, v1::Wait& wait);
  void AddAttributeNames(std::string_view variable, uint64_t object, Names& names);
  const Names& GlobalNames(uint64_t globals);
  std::vector<uint64_t> LocksHeldIn(std::span<const PythonFrame> frames);

  const PythonReader& python_;
  PythonObjects& objects_;
  const absl::flat_hash_map<uint64_t, pid_t> ids_;
  Names names_;
  absl::flat_hash_map<uint64_t, Names> global_names_;  // By the address of the globals.
  absl::flat_hash_map<uint64_t, absl::flat_hash_set<uint64_t>> queued_futures_;  // By queue.
  size_t attribute_searches_ = 0;
};

}  // namespace treefall::inspect
