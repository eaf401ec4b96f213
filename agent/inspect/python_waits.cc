#include "agent/inspect/python_waits.h"

#include <algorithm>
#include <array>

#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"

namespace treefall::inspect {
namespace {

constexpr size_t kFramesWithNames = 3, kMaxGlobalNames = 1000, kMaxAttributeSearches = 5000;
constexpr size_t kMaxLocksPerHolder = 1000, kMaxQueuedJobs = 10'000, kFramesInPoolWait = 6;

// Each of the locks that are written in C starts with its lock, and an RLock then has its owner.
constexpr uint64_t kNativeLock = 16, kRLockOwner = 24;
// In multiprocessing's SemLock. The count is of the times that this process has acquired it.
constexpr uint64_t kSemLockCount = 32, kSemLockMaxValue = 36, kSemLockKind = 40;
// The GIL's condition variable, on a word of which the threads wait.
constexpr uint64_t kGilCondition = 32, kGilConditionEnd = 80;
// From 3.13, the event in a thread's handle that `join` waits for.
constexpr uint64_t kThreadHandle = 16, kThreadExitEvent = 57;

constexpr std::string_view kPlainLock = "threading.Lock", kAsyncioLock = "asyncio.Lock";
constexpr std::string_view kRLock = "threading.RLock", kJoin = "threading.Thread.join";
constexpr std::string_view kImportLock = "import lock", kGlobalImportLock = "global import lock";
constexpr std::string_view kImportLockHolder = "_ImportLockContext";
constexpr std::string_view kAnyioLock = "anyio.Lock", kTornadoLock = "tornado.locks.Lock";
constexpr std::string_view kProcessLock = "multiprocessing.Lock",
                           kProcessRLock = "multiprocessing.RLock";
constexpr std::string_view kGeventRLock = "gevent.RLock", kFuture = "concurrent.futures.Future";

// The kinds whose owner shows in the owner's frames: locks of tasks, and those of threads and
// greenlets.
constexpr std::string_view kTaskLocks[] = {kAsyncioLock, kAnyioLock, kTornadoLock};
constexpr std::string_view kThreadLocks[] = {
    kPlainLock, kRLock, kGlobalImportLock, kProcessLock, kProcessRLock, kGeventRLock, kFuture};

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
    {"concurrent.futures._base", "Future", kFuture, {"result", "exception"}},
    {"importlib._bootstrap", "_ModuleLock", kImportLock, {"acquire"}, "owner"},
    {"multiprocessing.synchronize", "Condition", "multiprocessing.Condition", {"wait", "wait_for"}},
    {"multiprocessing.synchronize", "Event", "multiprocessing.Event", {"wait"}},
    {"multiprocessing.queues", "Queue", "multiprocessing.Queue", {"get", "put", "join"}},
    {"multiprocessing.queues", "SimpleQueue", "multiprocessing.SimpleQueue", {"get", "put"}},
    {"anyio._backends._asyncio", "Lock", kAnyioLock, {"acquire"}},
    {"anyio._backends._asyncio", "Semaphore", "anyio.Semaphore", {"acquire"}},
    {"anyio._backends._asyncio", "Event", "anyio.Event", {"wait"}},
    {"anyio._backends._asyncio",
     "CapacityLimiter",
     "anyio.CapacityLimiter",
     {"acquire_on_behalf_of"}},
    {"tornado.locks", "Lock", kTornadoLock, {"__aenter__"}},
    {"tornado.locks", "Semaphore", "tornado.locks.Semaphore", {"__aenter__"}},
    {"gevent.lock", "RLock", kGeventRLock, {"acquire"}},
    // Monkey patching puts these two in the place of threading.Lock.
    {"gevent.thread", "LockType", kPlainLock, {"acquire"}},
    {"eventlet.semaphore", "Lock", kPlainLock, {"acquire"}},
    {"eventlet.semaphore", "Semaphore", "eventlet.Semaphore", {"acquire"}},
    {"eventlet.event", "Event", "eventlet.Event", {"wait"}},
    {"eventlet.queue", "Waiter", "eventlet.Queue", {"wait"}},
    {"eventlet.queue", "LightQueue", "eventlet.Queue", {"get", "put"}},
};

// The functions in which a method of a connection pool waits for a free connection.
constexpr std::pair<std::string_view, std::string_view> kPoolWaits[] = {
    {"sqlalchemy.util.queue", "get"},
    {"httpcore._async.connection_pool", "wait_for_connection"},
    {"httpcore._sync.connection_pool", "wait_for_connection"},
    {"aiohttp.connector", "_wait_for_available_connection"},
};

bool Runs(const PythonFrame& frame, std::string_view module, std::string_view function) {
  return frame.code->function() == function && frame.code->module() == module;
}

// This module is renamed when `importlib` is first imported.
std::string_view ModuleNameOf(const PythonFrame& frame) {
  const std::string_view name = frame.code->module();
  return name == "_frozen_importlib" ? "importlib._bootstrap" : name;
}

bool IsInWaitModule(const PythonFrame& frame) {
  return std::ranges::count(kWaitClasses, ModuleNameOf(frame), &WaitClass::module) > 0 ||
         frame.code->module() == "anyio._core._synchronization";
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

// The queue has a list, and from 3.13 a ring buffer. An item that was taken leaves None in the
// list.
std::vector<uint64_t> ItemsOfSimpleQueue(const PythonReader& python, uint64_t queue) {
  constexpr uint64_t kList = 32, kRingFirst = 32, kRing = 40, kRingCapacity = 48, kRingCount = 56;
  if (!python.objects.IsA(queue, "_queue.SimpleQueue")) return {};
  if (python.layout().minor <= 12)
    return python.objects.Items(python.Word(queue + kList), kMaxQueuedJobs);
  const uint64_t first = python.Word(queue + kRingFirst),
                 capacity = python.Word(queue + kRingCapacity);
  std::vector<uint64_t> items(
      std::min({python.Word(queue + kRingCount), capacity, kMaxQueuedJobs}));
  for (size_t i = 0; i < items.size(); ++i)
    items[i] = python.Word(python.Word(queue + kRing) + 8 * ((first + i) % capacity));
  return items;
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
  if (std::optional<v1::Wait> wait = InMethod(thread.frames)) {
    return wait->kind() == kFuture ? OnOwnPool(wait->address(), thread.frames).value_or(*wait)
                                   : wait;
  }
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
    const std::string_view kind = KindOfNativeLock(lock);
    if (kind.empty()) continue;
    v1::Wait wait = WaitFor(kind, lock);
    if (kind == kRLock) SetRecordedOwner(python_.Word(lock + kRLockOwner), wait);
    // Users know multiprocessing's locks by the objects around them.
    const uint64_t outer = python_.frames.Variable(thread.frames[0], "self");
    const bool is_wrapped = objects_.Field(outer, "_semlock") == lock;
    const std::string name =
        NameOf(is_wrapped ? outer : lock, std::span(thread.frames).subspan(is_wrapped ? 1 : 0));
    wait.set_name(std::string(absl::StripSuffix(name, "._semlock")));
    return wait;
  }
  return std::nullopt;
}

std::string_view PythonWaits::KindOfNativeLock(uint64_t lock) {
  if (objects_.IsA(lock, "_thread.lock")) return kPlainLock;
  if (objects_.IsA(lock, "_thread.RLock")) return kRLock;
  if (objects_.IsA(lock, "_queue.SimpleQueue")) return "queue.SimpleQueue";
  if (!objects_.IsA(lock, "_multiprocessing.SemLock")) return "";
  Memory& memory = python_.target.memory;
  if (memory.Read<int32_t>(lock + kSemLockKind) == 0) return kProcessRLock;
  return memory.Read<int32_t>(lock + kSemLockMaxValue) == 1 ? kProcessLock
                                                            : "multiprocessing.Semaphore";
}

// An owner that is none of the process's threads has ended, or was left behind by a fork.
void PythonWaits::SetRecordedOwner(uint64_t ident, v1::Wait& wait) {
  const auto has_ident = [&](const ThreadState& thread) {
    return !thread.registers || thread.registers->thread_pointer == ident;
  };
  SetOwner(ident, wait);
  if (ident != 0 && !wait.has_owner_thread() &&
      std::ranges::none_of(python_.target.threads, has_ident))
    wait.set_owner_thread(0);
}

// Returns a wait if the frames are those of a ThreadPoolExecutor's worker, and the future's job is
// still in the queue of that same pool.
std::optional<v1::Wait> PythonWaits::OnOwnPool(uint64_t future,
                                               std::span<const PythonFrame> frames) {
  constexpr uint64_t kReferent = 16;
  const auto worker = std::ranges::find_if(frames, [](const PythonFrame& frame) {
    return Runs(frame, "concurrent.futures.thread", "_worker");
  });
  if (worker == frames.end()) return std::nullopt;
  const uint64_t queue = python_.frames.Variable(*worker, "work_queue");
  const auto [queued, is_new] = queued_futures_.try_emplace(queue);
  if (is_new) {
    for (const uint64_t job : ItemsOfSimpleQueue(python_, queue))
      queued->second.insert(objects_.Field(job, "future"));
  }
  if (!queued->second.contains(future)) return std::nullopt;
  const uint64_t pool =
      python_.Word(python_.frames.Variable(*worker, "executor_reference") + kReferent);
  v1::Wait wait = WaitFor("own thread pool", pool);
  wait.set_name(NameOf(pool, frames));
  return wait;
}

bool PythonWaits::IsBlockedOn(const LocatedThread& thread, uint64_t lock_field) {
  // The upper half of a sem_t's first word counts its waiters.
  if (python_.Word(thread.futex) >> 32 == 0) return false;
  // The field either points to a semaphore, or from 3.13 may be a byte. A thread then waits on a
  // semaphore of its own, which follows the address of that byte. See Python/parking_lot.c.
  return python_.Word(lock_field) == thread.futex ||
         (python_.layout().minor >= 13 && python_.Word(thread.futex - 8) == lock_field);
}

std::optional<v1::Wait> PythonWaits::OnConnectionPool(std::span<const PythonFrame> frames) {
  for (size_t i = 0; i < kFramesInPoolWait && i + 1 < frames.size(); ++i) {
    for (const auto& [module, function] : kPoolWaits) {
      if (!Runs(frames[i], module, function)) continue;
      v1::Wait wait = WaitFor("connection pool", python_.frames.Variable(frames[i + 1], "self"));
      const auto in_app =
          std::ranges::find_if(frames, [](const auto& each) { return each.code->in_app(); });
      const std::string name = NameOf(wait.address(), {in_app, frames.end()});
      wait.set_name(name.empty() ? std::string(objects_.TypeName(wait.address())) : name);
      return wait;
    }
  }
  return std::nullopt;
}

std::optional<v1::Wait> PythonWaits::InMethod(std::span<const PythonFrame> frames) {
  if (std::optional<v1::Wait> wait = OnConnectionPool(frames)) return wait;
  // These two only pass on the wait of their caller.
  if (!frames.empty() && (frames[0].code->module() == "eventlet.hubs.hub" ||
                          Runs(frames[0], "multiprocessing.synchronize", "__enter__")))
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
      if (value == object && name != "self") return names_[object] = name;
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
  for (const PythonFrame& frame : frames) {
    add(frame);
    if (Runs(frame, "concurrent.futures.thread", "run"))
      held.push_back(objects_.Field(python_.frames.Variable(frame, "self"), "future"));
  }
  if (held.empty()) return held;
  for (size_t i = 0; i < held.size() && i < kMaxLocksPerHolder; ++i) {
    const uint64_t manager = held[i];
    if (objects_.IsA(manager, "Condition")) {
      held[i] = objects_.Field(manager, "_lock");
    } else if (objects_.IsA(manager, "LockAdapter")) {
      held[i] = objects_.Field(manager, "_internal_lock");
    } else if (objects_.IsA(manager, "SemLock")) {
      // A child that was forked inside the statement does not hold the lock.
      const uint64_t lock = objects_.Field(manager, "_semlock");
      held[i] = python_.target.memory.Read<int32_t>(lock + kSemLockCount) > 0 ? lock : 0;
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
    const bool is_for_tasks = std::ranges::count(kTaskLocks, wait.kind()) > 0;
    if (wait.has_owner_thread() ||
        (!is_for_tasks && std::ranges::count(kThreadLocks, wait.kind()) == 0))
      return;
    Lock& lock = locks[wait.address()];
    lock.is_for_tasks = is_for_tasks;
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
