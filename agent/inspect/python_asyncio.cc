#include "agent/inspect/python_asyncio.h"

#include <algorithm>
#include <bit>
#include <span>
#include <tuple>

#include "absl/strings/str_cat.h"

namespace treefall::inspect {
namespace {

constexpr size_t kMaxAwaitDepth = 10'000;
// These two are for all tasks together.
constexpr size_t kMaxAwaitFrames = 2'000'000, kMaxAwaitedFutures = 400'000;

// The one object that a weak reference, a cell, or a wrapper of an awaitable refers to.
constexpr uint64_t kReferent = 16;
constexpr uint64_t kInstanceSize = 32;  // In a type.
constexpr uint64_t kFutureLoop = 16, kFutureCallback = 24;
// These fields of a task in C follow each other. From 3.14 the last is a node of a circular list.
constexpr uint64_t kTaskWaiter = 0, kTaskCoroutine = 8, kTaskName = 16, kTaskNode = 32;
// The private fields of a thread's state, and of an interpreter's, move between patch releases. The
// running loop and the heads of the lists of tasks are within this many bytes.
constexpr uint64_t kRunningLoopBytes = 64, kThreadListBytes = 128, kInterpreterListBytes = 16'384;

// Functions that wait on a future of their own until the futures in a variable are done.
struct FutureWaiter {
  std::string_view module, function, variable, attribute;
};
constexpr FutureWaiter kFutureWaiters[] = {
    {"asyncio.tasks", "_wait", "fs"},
    {"asyncio.tasks", "wait_for", "fut"},
    {"asyncio.tasks", "_cancel_and_wait", "fut"},
    {"asyncio.tasks", "_wait_for_one", "self", "_todo"},
    {"asyncio.taskgroups", "__aexit__", "self", "_tasks"},
    {"asyncio.taskgroups", "_aexit", "self", "_tasks"},
    {"anyio._backends._asyncio", "__aexit__", "self", "_tasks"},
};

bool IsAwaitableWrapper(std::string_view type) {
  return type == "coroutine_wrapper" || type == "async_generator_asend" ||
         type == "async_generator_athrow" || type == "anext_awaitable";
}

class AsyncioReader {
 public:
  AsyncioReader(const PythonReader& python, const ImportedModules& imported,
                const std::vector<LocatedThread>& threads)
      : python_(python), objects_(python.objects), imported_(imported), threads_(threads) {
    // The fields of a future vary between patch releases, so these are counted from its end.
    const int minor = python.layout().minor;
    const uint64_t future_size = python.Word(imported.Global("_asyncio", "Future") + kInstanceSize);
    task_fields_ = future_size + (minor >= 13 ? 8 : 0);
    future_state_ = future_size - (minor <= 10 ? 64 : minor <= 12 ? 40 : 8);
  }

  void Read(uint64_t interpreter, PythonWaits& waits, std::vector<PythonTask>& tasks) {
    const std::vector<uint64_t> addresses = FindTasks(interpreter);
    if (addresses.empty()) return;
    IndexThreads();
    std::vector<std::pair<uint64_t, std::string>> found;  // Addresses and names.
    for (const uint64_t address : addresses) {
      if (IsPending(address)) found.emplace_back(address, NameOfTask(address));
    }
    // A set has no order. This one puts Task-9 before Task-10.
    std::vector<std::tuple<std::string_view, size_t, std::string_view, uint64_t>> order;
    order.reserve(found.size());
    for (const auto& each : found) {
      const std::string_view name = each.second;
      const std::string_view stem = name.substr(0, name.find_last_not_of("0123456789") + 1);
      order.emplace_back(stem, name.size(), name, each.first);
    }
    std::ranges::sort(order);
    order.resize(std::min(order.size(), kMaxPythonTasks - tasks.size()));
    for (size_t i = 0; i < order.size(); ++i) indexes_[std::get<3>(order[i])] = tasks.size() + i;
    tasks.reserve(tasks.size() + order.size());
    for (const auto& [stem, size, name, address] : order) {
      PythonTask& read = tasks.emplace_back();
      read.task.set_kind(v1::Task::KIND_ASYNCIO);
      read.task.set_name(std::string(name));
      objects_.SetName(address, read.task.name());
      read.task.set_thread(ThreadOfTask(address));
      ReadFrames(TaskField(address, kTaskCoroutine, "_coro"), read);
      if (!read.task.is_running()) AddWait(address, waits, read);
    }
    if (futures_left_ == 0 || frames_left_ == 0) {
      python_.target.gaps.emplace_back("the tasks await too much to read it all");
    }
  }

 private:
  bool IsNative(uint64_t future) { return objects_.IsA(future, "_asyncio.Future"); }

  bool IsPending(uint64_t future) {
    if (IsNative(future)) return python_.target.memory.Read<int32_t>(future + future_state_) == 0;
    const uint64_t state = objects_.Field(future, "_state");
    return state == 0 || objects_.Name(state) == "PENDING";
  }

  std::vector<uint64_t> FindTasks(uint64_t interpreter) {
    const auto global = [&](const char* name) { return imported_.Global("asyncio.tasks", name); };
    const int minor = python_.layout().minor;
    std::vector<uint64_t> tasks = objects_.Members(global("_eager_tasks"), kMaxPythonTasks);
    const uint64_t weak_set = global(minor <= 11 ? "_all_tasks" : "_scheduled_tasks");
    for (const uint64_t weak :
         objects_.Members(objects_.Field(weak_set, "data"), kMaxPythonTasks)) {
      tasks.push_back(python_.Word(weak + kReferent));
    }
    if (minor >= 14 && weak_set != 0) {
      for (const LocatedThread& thread : threads_) {
        AddListedTasks(thread.state + python_.layout().thread_size, kThreadListBytes, tasks);
      }
      AddListedTasks(interpreter, kInterpreterListBytes, tasks);
    }
    std::ranges::sort(tasks);
    tasks.erase(std::unique(tasks.begin(), tasks.end()), tasks.end());
    std::erase_if(tasks, [&](uint64_t task) {
      return !objects_.IsA(task, "_asyncio.Task") && objects_.Field(task, "_coro") == 0;
    });
    return tasks;
  }

  // A word is the head of a list of tasks if it points to a task's node that points back.
  void AddListedTasks(uint64_t start, uint64_t size, std::vector<uint64_t>& tasks) {
    for (uint64_t head = start; head < start + size; head += 8) {
      for (uint64_t previous = head, node = python_.Word(head);
           node != head && python_.Word(node + 8) == previous && tasks.size() < kMaxPythonTasks;
           previous = node, node = python_.Word(node)) {
        const uint64_t task = node - kTaskNode - task_fields_;
        if (!objects_.IsA(task, "_asyncio.Task")) break;
        tasks.push_back(task);
      }
    }
  }

  void IndexThreads() {
    const PythonLayout& layout = python_.layout();
    for (const LocatedThread& thread : threads_) {
      for (size_t i = 0; i < thread.frames.size(); ++i) {
        running_[thread.frames[i].address] = {&thread, i};
      }
      if (layout.thread_dict == 0) {
        for (uint64_t at = 0; at < kRunningLoopBytes; at += 8) {
          loops_[python_.Word(thread.state + layout.thread_size + at)] = thread.id;
        }
      } else if (const uint64_t loop =
                     objects_.Lookup(python_.Word(thread.state + layout.thread_dict),
                                     "__asyncio_running_event_loop__")) {
        loops_[layout.minor <= 11 ? python_.Word(loop + kReferent) : loop] = thread.id;
      }
    }
  }

  uint64_t TaskField(uint64_t task, uint64_t offset, std::string_view attribute) {
    return objects_.IsA(task, "_asyncio.Task") ? python_.Word(task + task_fields_ + offset)
                                               : objects_.Field(task, attribute);
  }

  std::string NameOfTask(uint64_t task) {
    const uint64_t name = TaskField(task, kTaskName, "_name");
    if (auto text = objects_.String(name, kMaxTaskNameChars)) return *std::move(text);
    // From 3.12 a task keeps only its number until its name is asked for.
    if (const auto number = objects_.Int64(name)) return absl::StrCat("Task-", *number);
    return absl::StrCat("Task at 0x", absl::Hex(task));
  }

  // Returns 0 if the task's loop is not running.
  pid_t ThreadOfTask(uint64_t task) {
    const uint64_t loop =
        IsNative(task) ? python_.Word(task + kFutureLoop) : objects_.Field(task, "_loop");
    const auto found = loops_.find(loop);
    return loop != 0 && found != loops_.end() ? found->second : 0;
  }

  // Follows what each coroutine awaits.
  void ReadFrames(uint64_t awaited, PythonTask& read) {
    std::vector<PythonFrame>& frames = read.frames;
    uint64_t checkpoint = 0;  // Damaged memory may form a cycle, which returns to this object.
    for (size_t step = 1;
         awaited != 0 && awaited != checkpoint && step < kMaxAwaitDepth && frames_left_ > 0;
         ++step, --frames_left_) {
      if (std::has_single_bit(step)) checkpoint = awaited;
      std::optional<PythonFrame> frame = python_.frames.OfGenerator(awaited);
      if (!frame) {
        awaited = IsAwaitableWrapper(objects_.BuiltinType(awaited))
                      ? python_.Word(awaited + kReferent)
                      : OnlyAwaitable(objects_.FieldsOf(awaited));
        continue;
      }
      if (const auto running = running_.find(frame->address); running != running_.end()) {
        const auto [thread, index] = running->second;
        read.task.set_is_running(true);
        read.task.set_thread(thread->id);
        for (size_t i = index + 1; i-- > 0;) frames.push_back(thread->frames[i]);
        break;
      }
      const std::vector<uint64_t> stack = python_.frames.SuspendedStack(*frame);
      const bool is_generator = objects_.BuiltinType(awaited) == "generator";
      awaited = !stack.empty() ? stack.back()
                : is_generator ? OnlyAwaitable(python_.frames.Variables(*frame))
                               : 0;
      frames.push_back(*std::move(frame));
    }
    std::ranges::reverse(frames);
  }

  // A wrapper that calls `send` itself keeps its coroutine in a variable or an attribute.
  uint64_t OnlyAwaitable(const auto& variables) {
    uint64_t only = 0;
    for (const auto& [name, value] : variables) {
      uint64_t target = value;
      if (IsAwaitableWrapper(objects_.BuiltinType(value))) target = python_.Word(value + kReferent);
      if (target == only || !python_.frames.OfGenerator(target)) continue;
      if (only != 0) return 0;
      only = target;
    }
    return only;
  }

  void AddWait(uint64_t address, PythonWaits& waits, PythonTask& read) {
    const uint64_t waiter = TaskField(address, kTaskWaiter, "_fut_waiter");
    // A task with no such future is ready to run.
    if (waiter == 0 || objects_.BuiltinType(waiter) == "NoneType") return;
    std::span<const PythonFrame> frames = read.frames;
    if (!frames.empty() && frames[0].code->module() == "asyncio.futures")
      frames = frames.subspan(1);
    AddAwaited(waiter, frames, read.task);
    if (!read.task.awaits().empty()) return;
    if (std::optional<v1::Wait> wait = waits.InMethod(frames)) {
      *read.task.mutable_waits_for() = *std::move(wait);
      return;
    }
    const bool sleeps = !frames.empty() && frames[0].code->function() == "sleep" &&
                        frames[0].code->module() == "asyncio.tasks";
    v1::Wait& wait = *read.task.mutable_waits_for();
    wait.set_kind(sleeps ? "asyncio.sleep" : "asyncio.Future");
    wait.set_address(waiter);
    if (!sleeps) wait.set_name(waits.NameOf(waiter, frames));
  }

  // Adds the tasks that `waiter` stands for, through any depth of `gather` and `shield`.
  void AddAwaited(uint64_t waiter, std::span<const PythonFrame> frames, v1::Task& task) {
    std::vector<uint64_t> futures = FuturesInFrames(frames);
    futures.push_back(waiter);
    absl::flat_hash_set<uint64_t> seen;
    while (!futures.empty() && futures_left_ > 0) {
      const uint64_t future = futures.back();
      futures.pop_back();
      --futures_left_;
      if (const auto index = indexes_.find(future); index != indexes_.end()) {
        task.add_awaits(index->second);
      } else if (objects_.TypeName(future) == "_GatheringFuture") {
        if (seen.insert(future).second) AddFutures(objects_.Field(future, "_children"), futures);
      } else {
        AddShielded(future, seen, futures);
      }
    }
    auto& awaits = *task.mutable_awaits();
    std::sort(awaits.begin(), awaits.end());
    awaits.erase(std::unique(awaits.begin(), awaits.end()), awaits.end());
  }

  // `value` is a future, or a collection of futures.
  void AddFutures(uint64_t value, std::vector<uint64_t>& futures) {
    if (value == 0 || futures.size() >= futures_left_) return;
    const std::string_view type = objects_.BuiltinType(value);
    const std::vector<uint64_t> added = type == "set"    ? objects_.Members(value, futures_left_)
                                        : type == "list" ? objects_.Items(value, futures_left_)
                                                         : std::vector{value};
    futures.insert(futures.end(), added.begin(), added.end());
  }

  std::vector<uint64_t> FuturesInFrames(std::span<const PythonFrame> frames) {
    std::vector<uint64_t> futures;
    // `as_completed` waits in Queue.get, which is one frame further in.
    if (!frames.empty() && frames[0].code->module() == "asyncio.queues") frames = frames.subspan(1);
    if (frames.empty()) return futures;
    for (const FutureWaiter& known : kFutureWaiters) {
      const v1::Code& code = *frames[0].code;
      if (code.function() != known.function || code.module() != known.module) continue;
      const uint64_t value = python_.frames.Variable(frames[0], known.variable);
      AddFutures(known.attribute.empty() ? value : objects_.Field(value, known.attribute), futures);
      if (value != 0 || frames.size() < 2) break;
      // Before 3.13 `as_completed` is a generator, over which the caller iterates.
      for (const uint64_t iterator : python_.frames.SuspendedStack(frames[1])) {
        const std::optional<PythonFrame> frame = python_.frames.OfGenerator(iterator);
        if (frame && frame->code->function() == "as_completed") {
          AddFutures(python_.frames.Variable(*frame, "todo"), futures);
        }
      }
    }
    return futures;
  }

  // The first callback of the future that `shield` returns has the inner future in its closure.
  void AddShielded(uint64_t future, absl::flat_hash_set<uint64_t>& seen,
                   std::vector<uint64_t>& futures) {
    const auto first = [&](uint64_t sequence) {
      const std::vector<uint64_t> items = objects_.Items(sequence, 1);
      return items.empty() ? 0 : items[0];
    };
    const uint64_t callback = IsNative(future) ? python_.Word(future + kFutureCallback)
                                               : first(first(objects_.Field(future, "_callbacks")));
    const bool is_old = python_.layout().minor == 9;
    const uint64_t name = is_old ? 64 : 32, closure = is_old ? 48 : 72;  // Offsets in a function.
    if (objects_.BuiltinType(callback) != "function" ||
        objects_.Name(python_.Word(callback + name)) != "_outer_done_callback" ||
        !seen.insert(future).second) {
      return;
    }
    // The closure's other variables are functions, which lead to no task.
    for (const uint64_t cell : objects_.Items(python_.Word(callback + closure), 8)) {
      futures.push_back(python_.Word(cell + kReferent));
    }
  }

  const PythonReader& python_;
  PythonObjects& objects_;
  const ImportedModules& imported_;
  const std::vector<LocatedThread>& threads_;
  uint64_t task_fields_, future_state_;
  // The frames that threads are running, by address, with their indexes in LocatedThread::frames.
  absl::flat_hash_map<uint64_t, std::pair<const LocatedThread*, size_t>> running_;
  absl::flat_hash_map<uint64_t, pid_t> loops_;       // The thread that runs each loop.
  absl::flat_hash_map<uint64_t, uint32_t> indexes_;  // The index of each task in the report.
  size_t frames_left_ = kMaxAwaitFrames, futures_left_ = kMaxAwaitedFutures;
};

}  // namespace

void ReadAsyncioTasks(const PythonReader& python, const ImportedModules& imported,
                      uint64_t interpreter, const std::vector<LocatedThread>& threads,
                      PythonWaits& waits, std::vector<PythonTask>& tasks) {
  AsyncioReader(python, imported, threads).Read(interpreter, waits, tasks);
}

}  // namespace treefall::inspect
