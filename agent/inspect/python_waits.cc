#include "agent/inspect/python_waits.h"

#include <algorithm>
#include <array>

#include "absl/strings/str_cat.h"

namespace treefall::inspect {
namespace {

constexpr size_t kFramesWithNames = 3, kMaxGlobalNames = 1000, kMaxAttributeSearches = 5000;
constexpr size_t kMaxLocksPerHolder = 1000;

// Each of the locks that are written in C starts with its lock, and an RLock then has its owner.
constexpr uint64_t kNativeLock = 16, kRLockOwner = 24;
// The GIL's condition variable, on a word of which the threads wait.
constexpr uint64_t kGilCondition = 32, kGilConditionEnd = 80;
// From 3.13, the event in a thread's handle that `join` waits for.
constexpr uint64_t kThreadHandle = 16, kThreadExitEvent = 57;

constexpr std::string_view kPlainLock = "threading.Lock", kAsyncioLock = "asyncio.Lock";
constexpr std::string_view kRLock = "threading.RLock", kJoin = "threading.Thread.join";
constexpr std::string_view kImportLock = "import lock", kGlobalImportLock = "global import lock";
constexpr std::string_view kImportLockHolder = "_ImportLockContext";

// A class that is written in Python, and those of its methods that block.
struct WaitClass {
  std::string_view module, name, kind;
  std::array<std::string_view, 3> methods;
  std::string_view owner;  // The attribute that has the owner's ident.
};
constexpr WaitClass kWaitClasses[] = {
    {"asyncio.locks", "Lock", kAsyncioLock, {"acquire"}},
    {"asyncio.locks", "Semaphore", "asyncio.Semaphore", {"acquire"}},
    {"asyncio.locks", "Event", "asyncio.Event", {"wait"}},
    {"asyncio.locks", "Condition", "asyncio.Condition", {"wait", "wait_for"}},
    {"asyncio.locks", "Barrier", "asyncio.Barrier", {"wait", "_wait", "_block"}},
    {"asyncio.queues", "Queue", "asyncio.Queue", {"get", "put", "join"}},
    {"threading", "_RLock", kRLock, {"acquire"}, "_owner"},
    {"threading", "Condition", "threading.Condition", {"wait", "wait_for"}},
    {"threading", "Semaphore", "threading.Semaphore", {"acquire"}},
    {"threading", "Event", "threading.Event", {"wait"}},
    {"threading", "Barrier", "threading.Barrier", {"wait", "_wait", "_enter"}},
    {"threading", "Thread", kJoin, {"join", "_wait_for_tstate_lock"}, "_ident"},
    {"queue", "Queue", "queue.Queue", {"get", "put", "join"}},
    {"concurrent.futures._base", "Future", "concurrent.futures.Future", {"result", "exception"}},
    {"importlib._bootstrap", "_ModuleLock", kImportLock, {"acquire"}, "owner"},
    // Monkey patching puts these two in the place of threading.Lock.
    {"gevent.thread", "LockType", kPlainLock, {"acquire"}},
    {"eventlet.semaphore", "Lock", kPlainLock, {"acquire"}},
    {"eventlet.semaphore", "Semaphore", "eventlet.Semaphore", {"acquire"}},
    {"eventlet.event", "Event", "eventlet.Event", {"wait"}},
};

// This module is renamed when `importlib` is first imported.
std::string_view ModuleNameOf(const PythonFrame& frame) {
  const std::string_view name = frame.code->module();
  return name == "_frozen_importlib" ? "importlib._bootstrap" : name;
}

bool IsInWaitModule(const PythonFrame& frame) {
  return std::ranges::count(kWaitClasses, ModuleNameOf(frame), &WaitClass::module) > 0;
}

// Returns the class and the object of a frame that runs a method that blocks.
std::pair<const WaitClass*, uint64_t> BlockingMethodOf(const PythonReader& python,
                                                       const PythonFrame& frame) {
  const std::string_view module = ModuleNameOf(frame);
  for (const WaitClass& known : kWaitClasses) {
    if (known.module != module || std::ranges::count(known.methods, frame.code->function()) == 0) {
      continue;
    }
    const uint64_t self = python.frames.Variable(frame, "self");
    if (python.objects.IsA(self, known.name)) return {&known, self};
  }
  return {};
}

v1::Wait WaitFor(std::string_view kind, uint64_t address) {
  v1::Wait wait;
  wait.set_kind(std::string(kind));
  wait.set_address(address);
  return wait;
}

}  // namespace

void PythonWaits::FindForThreads(std::vector<LocatedThread>& threads,
                                 const std::vector<uint64_t>& thread_objects) {
  for (LocatedThread& thread : threads) {
    if (!thread.holds_gil) thread.wait = OfThread(thread, thread_objects);
  }
}

std::optional<v1::Wait> PythonWaits::OfThread(const LocatedThread& thread,
                                              const std::vector<uint64_t>& thread_objects) {
  if (thread.futex > thread.gil + kGilCondition && thread.futex < thread.gil + kGilConditionEnd) {
    return WaitFor("GIL", thread.gil);
  }
  if (thread.frames.empty()) return std::nullopt;
  const PythonFrame& innermost = thread.frames[0];
  const std::string_view function = innermost.code->function();
  // The lock of a Condition has an owner, so it says more than the method that takes it.
  std::optional<v1::Wait> native = OnNativeLock(thread);
  if (native && native->kind() == kRLock) return native;
  if (std::optional<v1::Wait> wait = InMethod(thread.frames)) return wait;
  // These functions block only in `_imp.acquire_lock()`, whose lock is not an object.
  if (ModuleNameOf(innermost) == "importlib._bootstrap" &&
      (function == "__enter__" || function == "_get_module_lock" || function == "cb")) {
    return WaitFor(kGlobalImportLock,
                   objects_.Lookup(python_.frames.Globals(innermost), kImportLockHolder));
  }
  if (function == "_shutdown" && ModuleNameOf(innermost) == "threading") {
    for (const uint64_t joined : thread_objects) {
      // The attribute was renamed in 3.14.
      const uint64_t handle =
          objects_.Field(joined, python_.layout().minor >= 14 ? "_os_thread_handle" : "_handle");
      if (native ? native->address() == objects_.Field(joined, "_tstate_lock")
                 : IsBlockedOn(thread, python_.Word(handle + kThreadHandle) + kThreadExitEvent)) {
        v1::Wait wait = WaitFor(kJoin, joined);
        SetOwnerFromField(joined, "_ident", wait);
        return wait;
      }
    }
  }
  return native;
}

// The lock, or one of its methods, is on the value stack of the frame that called it.
std::optional<v1::Wait> PythonWaits::OnNativeLock(const LocatedThread& thread) {
  for (const uint64_t slot : python_.frames.StackSlots(thread.frames[0])) {
    const uint64_t self = python_.frames.SelfOf(slot), lock = self != 0 ? self : slot;
    if (lock == 0 || !IsBlockedOn(thread, lock + kNativeLock)) continue;
    const std::string_view kind = objects_.IsA(lock, "_thread.lock")         ? kPlainLock
                                  : objects_.IsA(lock, "_thread.RLock")      ? kRLock
                                  : objects_.IsA(lock, "_queue.SimpleQueue") ? "queue.SimpleQueue"
                                                                             : "";
    if (kind.empty()) continue;
    v1::Wait wait = WaitFor(kind, lock);
    if (wait.kind() == kRLock) SetOwner(python_.Word(lock + kRLockOwner), wait);
    wait.set_name(NameOf(lock, thread.frames));
    return wait;
  }
  return std::nullopt;
}

bool PythonWaits::IsBlockedOn(const LocatedThread& thread, uint64_t lock_field) {
  // The upper half of a sem_t's first word counts its waiters.
  if (python_.Word(thread.futex) >> 32 == 0) return false;
  // The field either points to a semaphore, or from 3.13 may be a byte. A thread then waits on a
  // semaphore of its own, which follows the address of that byte. See Python/parking_lot.c.
  return python_.Word(lock_field) == thread.futex ||
         (python_.layout().minor >= 13 && python_.Word(thread.futex - 8) == lock_field);
}

std::optional<v1::Wait> PythonWaits::InMethod(std::span<const PythonFrame> frames) {
  if (!frames.empty() && frames[0].code->module() == "eventlet.hubs.hub")
    frames = frames.subspan(1);
  // Queue.get calls Condition.wait, for example, and the outer object is the one that users know.
  const WaitClass* known = nullptr;
  uint64_t object = 0;
  for (const PythonFrame& frame : frames) {
    const auto [outer, self] = BlockingMethodOf(python_, frame);
    if (outer == nullptr) break;
    known = outer;
    object = self;
    if (known->kind == kAsyncioLock || known->kind == kRLock) break;
  }
  if (known == nullptr) return std::nullopt;
  v1::Wait wait = WaitFor(known->kind, object);
  if (!known->owner.empty()) SetOwnerFromField(object, known->owner, wait);
  wait.set_name(wait.kind() == kImportLock ? objects_.Name(objects_.Field(object, "name"))
                                           : NameOf(object, frames));
  return wait;
}

void PythonWaits::SetOwnerFromField(uint64_t object, std::string_view field, v1::Wait& wait) {
  SetOwner(objects_.Int64(objects_.Field(object, field)), wait);
}

void PythonWaits::SetOwner(std::optional<uint64_t> ident, v1::Wait& wait) {
  const auto id = ids_.find(ident.value_or(0));
  if (id != ids_.end()) wait.set_owner_thread(id->second);
}

std::string PythonWaits::NameOf(uint64_t object, std::span<const PythonFrame> frames) {
  if (const auto known = names_.find(object); known != names_.end()) return known->second;
  while (!frames.empty() && IsInWaitModule(frames[0])) frames = frames.subspan(1);
  for (const PythonFrame& frame : frames.first(std::min(frames.size(), kFramesWithNames))) {
    const auto variables = python_.frames.Variables(frame);
    for (const auto& [name, value] : variables) {
      if (value == object) return names_[object] = name;
    }
    Names attributes;
    for (const auto& [name, value] : variables) AddAttributeNames(name, value, attributes);
    const Names& names =
        attributes.contains(object) ? attributes : GlobalNames(python_.frames.Globals(frame));
    if (const auto found = names.find(object); found != names.end()) {
      return names_[object] = found->second;
    }
  }
  return "";
}

void PythonWaits::AddAttributeNames(std::string_view variable, uint64_t object, Names& names) {
  if (attribute_searches_ >= kMaxAttributeSearches) return;
  const PythonObjects::Fields fields = objects_.FieldsOf(object);
  attribute_searches_ += fields.empty() ? 0 : 1;
  for (const auto& [name, value] : fields) {
    names.try_emplace(value, absl::StrCat(std::string(variable), ".", name));
  }
}

const PythonWaits::Names& PythonWaits::GlobalNames(uint64_t globals) {
  const auto [known, is_new] = global_names_.try_emplace(globals);
  if (!is_new) return known->second;
  const auto entries = objects_.Entries(globals, kMaxGlobalNames);
  for (const auto& [key, value] : entries) known->second.try_emplace(value, objects_.Name(key));
  for (const auto& [key, value] : entries) {
    AddAttributeNames(objects_.Name(key), value, known->second);
  }
  return known->second;
}

std::vector<uint64_t> PythonWaits::LocksHeldIn(std::span<const PythonFrame> frames) {
  std::vector<uint64_t> held;
  const auto add = [&](const PythonFrame& frame) {
    for (const uint64_t manager : python_.frames.ContextManagers(frame)) held.push_back(manager);
  };
  std::ranges::for_each(frames, add);
  if (held.empty()) return held;
  for (size_t i = 0; i < held.size() && i < kMaxLocksPerHolder; ++i) {
    const uint64_t manager = held[i];
    if (objects_.IsA(manager, "Condition")) {
      held[i] = objects_.Field(manager, "_lock");
    } else if (objects_.IsA(manager, kImportLockHolder)) {
      held[i] = python_.Word(manager + 8);  // Its class stands for the lock.
    } else if (objects_.IsA(manager, "_GeneratorContextManagerBase")) {
      if (const auto frame = python_.frames.OfGenerator(objects_.Field(manager, "gen")))
        add(*frame);
    }
  }
  // Condition.wait releases the lock while its caller is still inside the `with` statement.
  for (const PythonFrame& frame : frames) {
    const auto [known, self] = BlockingMethodOf(python_, frame);
    if (known != nullptr && known->name == "Condition" && frame.code->function() == "wait") {
      std::erase(held, objects_.Field(self, "_lock"));
    }
  }
  return held;
}

void PythonWaits::FindOwners(std::vector<LocatedThread>& threads, std::vector<PythonTask>& tasks) {
  struct Lock {
    bool is_for_tasks = false;
    std::vector<v1::Wait*> waits;
    std::vector<pid_t> threads;  // These two are the holders.
    std::vector<uint32_t> tasks;
  };
  absl::flat_hash_map<uint64_t, Lock> locks;
  const auto add_wait = [&](v1::Wait& wait) {
    const std::string& kind = wait.kind();
    const bool is_lock =
        kind == kPlainLock || kind == kRLock || kind == kAsyncioLock || kind == kGlobalImportLock;
    if (!is_lock || wait.has_owner_thread()) return;
    Lock& lock = locks[wait.address()];
    lock.is_for_tasks = kind == kAsyncioLock;
    lock.waits.push_back(&wait);
  };
  for (LocatedThread& thread : threads) {
    if (thread.wait) add_wait(*thread.wait);
  }
  for (PythonTask& read : tasks) {
    if (read.task.has_waits_for()) add_wait(*read.task.mutable_waits_for());
  }
  if (locks.empty()) return;

  const auto held_in = [&](std::span<const PythonFrame> frames) {
    absl::flat_hash_set<Lock*> held;
    for (const uint64_t address : LocksHeldIn(frames)) {
      if (const auto lock = locks.find(address); lock != locks.end()) held.insert(&lock->second);
    }
    return held;
  };
  // A running task shares its frames with a thread, so the kind of lock decides which is the owner.
  for (const LocatedThread& thread : threads) {
    for (Lock* lock : held_in(thread.frames)) {
      if (!lock->is_for_tasks) lock->threads.push_back(thread.id);
    }
  }
  for (uint32_t i = 0; i < tasks.size(); ++i) {
    for (Lock* lock : held_in(tasks[i].frames)) {
      if (lock->is_for_tasks || !tasks[i].task.is_running()) lock->tasks.push_back(i);
    }
  }
  for (const auto& [address, lock] : locks) {
    if (lock.threads.size() + lock.tasks.size() != 1) continue;
    for (v1::Wait* wait : lock.waits) {
      if (!lock.tasks.empty()) {
        wait->set_owner_task(lock.tasks[0]);
      } else if (lock.threads[0] != 0) {
        wait->set_owner_thread(lock.threads[0]);
      }
    }
  }
}

}  // namespace treefall::inspect
