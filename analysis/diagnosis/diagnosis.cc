#include "analysis/diagnosis/diagnosis.h"

#include <algorithm>
#include <map>
#include <ranges>
#include <tuple>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "analysis/diagnosis/main_frames.h"
#include "analysis/text/counts.h"

namespace treefall {
namespace {

constexpr size_t kMaxFindingsOfAKind = 3;
constexpr size_t kMaxNamedInCycle = 4;

bool IsPool(const v1::Wait& wait) {
  return wait.kind().ends_with(" pool") || wait.kind().ends_with("Limiter");
}

// Many may wait on a condition, an event or a queue in a healthy process, but not on one of these.
bool IsLock(const v1::Wait& wait) {
  const std::string kind = absl::AsciiStrToLower(wait.kind());
  return kind.ends_with("lock") || kind.ends_with("semaphore") || kind == "pthread_rwlock_t" ||
         kind == "pthread_mutex_t" || IsPool(wait);
}

// Python's libraries park an idle thread on a lock of its own.
bool IsParkedByLibrary(const WaitNode& node) {
  constexpr size_t kSearchedFrames = 64;
  const auto frames =
      node.stack->frames() | std::views::reverse | std::views::take(kSearchedFrames);
  const bool is_exclusive = node.wait->kind().ends_with("Lock");
  const auto innermost = std::ranges::find_if(frames, [&](const v1::Frame& frame) {
    const std::string& name = frame.function();
    const bool is_locks_own = name == "acquire" || name == "__enter__" || name == "__aenter__";
    return frame.language() == "python" && (frame.in_app() || !is_exclusive || !is_locks_own);
  });
  return !IsPool(*node.wait) && node.wait->owner_case() == v1::Wait::OWNER_NOT_SET &&
         innermost != frames.end() && !innermost->in_app();
}

// Such as " in pay (bank.py:11)".
std::string PlaceInStack(const v1::Stack& stack) {
  if (stack.frames().empty()) return "";
  const v1::Frame& frame = stack.frames(MainFrames(stack)[0]);
  if (frame.function().empty()) return "";
  std::string place = " in " + ShortName(frame.function());
  if (!frame.has_line()) return place;
  const std::string_view file = frame.file();
  return absl::StrCat(place, " (", ShortName(file.substr(file.rfind('/') + 1)), ":", frame.line(),
                      ")");
}

class Diagnoser {
 public:
  Diagnoser(const v1::Report& report, const WaitGraph& graph)
      : report_(report), graph_(graph), nodes_(graph.nodes()) {}

  std::vector<std::string> Run() && {
    AddFirst(graph_.cycles(), "cycle", &Diagnoser::AddCycle);
    AddFirst(ContendedLocks(), "contended lock", &Diagnoser::AddContention);
    AddFirst(OccupiedLoops(), "occupied event loop", &Diagnoser::AddOccupiedLoop);
    if (report_.mechanism() == "hang") AddStalledThread();
    return std::move(sentences_);
  }

 private:
  using Nodes = std::vector<uint32_t>;

  void AddFirst(const std::vector<Nodes>& findings, const char* noun,
                void (Diagnoser::*add)(const Nodes&)) {
    for (const Nodes& each : findings | std::views::take(kMaxFindingsOfAKind)) (this->*add)(each);
    if (findings.size() > kMaxFindingsOfAKind) {
      sentences_.push_back(
          "and " + CountOf(findings.size() - kMaxFindingsOfAKind, absl::StrCat("more ", noun)));
    }
  }

  void AddCycle(const Nodes& cycle) {
    const size_t named = std::min(cycle.size(), kMaxNamedInCycle);
    std::string names = graph_.NameOf(cycle[0]);
    for (size_t i = 1; i < named; ++i)
      absl::StrAppend(&names, i + 1 == cycle.size() ? " and " : ", ", graph_.NameOf(cycle[i]));
    if (named < cycle.size())
      absl::StrAppend(&names, " and ", GroupDigits(cycle.size() - named), " more");
    // A task that awaits several may need only the first that ends.
    const bool may_end = std::ranges::any_of(cycle, [&](uint32_t node) {
      return nodes_[node].task != nullptr && nodes_[node].task->awaits_size() > 1;
    });
    if (cycle.size() == 1) {
      sentences_.push_back(names + (may_end ? " waits for itself" : " is deadlocked"));
    } else {
      sentences_.push_back(names + (may_end ? " wait for each other" : " are deadlocked"));
    }
    const auto timed = std::ranges::find_if(cycle, [&](uint32_t node) {
      return nodes_[node].wait->is_timed() && !IsGil(*nodes_[node].wait);
    });
    if (timed != cycle.end())
      absl::StrAppend(&sentences_.back(), " until the wait of ", graph_.NameOf(*timed),
                      " times out");
    for (size_t i = 0; i < named; ++i) {
      const uint32_t node = cycle[i], next = cycle[(i + 1) % cycle.size()];
      AddWait(node, nodes_[node].owner == next ? graph_.DescribeWait(node)
                                               : "the end of " + graph_.NameOf(next));
    }
  }

  void AddWait(uint32_t node, const std::string& object) {
    sentences_.push_back(absl::StrCat(graph_.NameOf(node), " waits",
                                      PlaceInStack(*nodes_[node].stack), " for ", object));
  }

  // Returns the waiters of each lock that are in no cycle. A lock whose owner is gone comes
  // first, and then the longest list.
  std::vector<Nodes> ContendedLocks() const {
    std::map<std::pair<uint64_t, std::string_view>, Nodes> by_lock;
    for (uint32_t node = 0; node < nodes_.size(); ++node) {
      const v1::Wait& wait = *nodes_[node].wait;
      const bool is_held = wait.owner_case() != v1::Wait::OWNER_NOT_SET;
      // A thread that crashes keeps the GIL, so the others soon wait for it.
      const bool is_expected =
          IsForResult(wait) || (IsGil(wait) && report_.mechanism() == "signal");
      if ((is_held || IsLock(wait)) && !is_expected && !nodes_[node].is_in_cycle)
        by_lock[{wait.address(), wait.kind()}].push_back(node);
    }
    std::vector<Nodes> locks;
    for (auto& [lock, waiters] : by_lock) {
      if (waiters.size() > 1 || !IsParkedByLibrary(nodes_[waiters[0]]))
        locks.push_back(std::move(waiters));
    }
    std::ranges::sort(locks, {}, [&](const Nodes& waiters) {
      const WaitNode& first = nodes_[waiters[0]];
      const bool is_abandoned = first.wait->has_owner_thread() && !first.owner;
      return std::tuple(!is_abandoned, -std::ssize(waiters), waiters[0]);
    });
    return locks;
  }

  void AddContention(const Nodes& waiters) {
    const WaitNode& first = nodes_[waiters[0]];
    std::string sequel;
    if (first.owner) {
      const std::string place = PlaceInStack(*nodes_[*first.owner].stack);
      sequel = nodes_[*first.owner].is_in_cycle ? ", which is in a cycle"
               : place.empty()                  ? ""
                                                : ", which is" + place;
    }
    if (first.wait->kind() == "own thread pool")
      sequel = ", to run a job that is still in its queue";
    if (waiters.size() == 1) return AddWait(waiters[0], graph_.DescribeWait(waiters[0]) + sequel);
    const size_t tasks =
        std::ranges::count_if(waiters, [&](uint32_t node) { return nodes_[node].task != nullptr; });
    const size_t threads = waiters.size() - tasks;
    const std::string owner = graph_.DescribeOwner(waiters[0]);
    sentences_.push_back(absl::StrCat(
        threads > 0 ? CountOf(threads, "thread") : "", threads > 0 && tasks > 0 ? " and " : "",
        tasks > 0 ? CountOf(tasks, "task") : "",
        owner.empty() || IsGil(*first.wait) ? " wait for " + graph_.DescribeWait(waiters[0])
                                            : " wait on one lock, held by " + owner,
        sequel));
  }

  // Returns the tasks of each asyncio loop that is running one of several, with that one first.
  std::vector<Nodes> OccupiedLoops() const {
    std::map<uint64_t, Nodes> by_thread;
    for (uint32_t node = graph_.NodeOfTask(0); node < nodes_.size(); ++node) {
      const v1::Task& task = *nodes_[node].task;
      if (task.kind() != v1::Task::KIND_ASYNCIO || task.thread() == 0) continue;
      Nodes& tasks = by_thread[task.thread()];
      tasks.push_back(node);
      if (task.is_running()) std::swap(tasks.front(), tasks.back());
    }
    std::vector<Nodes> loops;
    for (auto& [thread, tasks] : by_thread) {
      if (tasks.size() > 1 && nodes_[tasks[0]].task->is_running() &&
          report_.mechanism() != "signal")
        loops.push_back(std::move(tasks));
    }
    return loops;
  }

  void AddOccupiedLoop(const Nodes& tasks) {
    const uint32_t thread = graph_.NodeOfThread(nodes_[tasks[0]].task->thread()).value_or(tasks[0]);
    sentences_.push_back(absl::StrCat(graph_.NameOf(tasks[0]), " is running",
                                      PlaceInStack(*nodes_[thread].stack), ", and until it yields ",
                                      CountOf(tasks.size() - 1, "other task"), " cannot run"));
  }

  void AddStalledThread() {
    const auto stalled = std::ranges::find_if(report_.threads(), &v1::Thread::crashed);
    if (stalled == report_.threads().end()) return;
    const auto node = static_cast<uint32_t>(stalled - report_.threads().begin());
    const std::string place = PlaceInStack(*nodes_[node].stack), wait = graph_.DescribeWait(node);
    if (nodes_[node].is_in_cycle || (place.empty() && wait.empty())) return;
    sentences_.push_back(absl::StrCat(graph_.NameOf(node), " sent the last heartbeat, and ",
                                      wait.empty() ? "is" : "waits", place,
                                      wait.empty() ? "" : " for ", wait));
  }

  const v1::Report& report_;
  const WaitGraph& graph_;
  const std::vector<WaitNode>& nodes_;
  std::vector<std::string> sentences_;
};

}  // namespace

std::vector<std::string> Diagnose(const v1::Report& report, const WaitGraph& graph) {
  return Diagnoser(report, graph).Run();
}

}  // namespace treefall
