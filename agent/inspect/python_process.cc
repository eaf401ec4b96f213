#include "agent/inspect/python_process.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "agent/crash/futex_call.h"
#include "agent/inspect/python_asyncio.h"
#include "agent/inspect/python_greenlets.h"

namespace treefall::inspect {
namespace {

// glibc's thread descriptor holds the thread id somewhere within this many bytes.
constexpr uint64_t kThreadDescriptorBytes = 2048;
constexpr size_t kMaxNamedThreads = 100'000, kMaxLocatedFrames = 10'000;
constexpr uint64_t kMaxSearchedStackBytes = uint64_t{1} << 20;

// Finds the offset of the id in the descriptor, by searching that of a thread whose id is known.
std::optional<uint64_t> OffsetOfId(Target& target) {
  for (const ThreadState& thread : target.threads) {
    for (uint64_t at = 0; thread.registers && at < kThreadDescriptorBytes; at += sizeof(pid_t)) {
      if (target.memory.Read<pid_t>(thread.registers->thread_pointer + at) == thread.id) return at;
    }
  }
  return std::nullopt;
}

// Matches the interpreter's threads to the kernel's.
class ThreadLocator {
 public:
  ThreadLocator(Target& target, const std::vector<ThreadSnapshot>& threads)
      : target_(target), threads_(threads) {
    for (size_t i = 0; i < threads.size(); ++i) {
      if (threads[i].state.registers) by_pointer_[threads[i].state.registers->thread_pointer] = i;
      by_id_[threads[i].state.id] = i;
    }
    if (by_pointer_.size() < threads.size()) id_offset_ = OffsetOfId(target);
  }

  // The thread id that the interpreter recorded is the last resort, because it may come from
  // another pid namespace or from before a fork.
  std::optional<size_t> ByIdent(const PythonThread& thread) {
    if (const auto found = by_pointer_.find(thread.thread_pointer); found != by_pointer_.end()) {
      return found->second;
    }
    const auto id =
        id_offset_ ? target_.memory.Read<pid_t>(thread.thread_pointer + *id_offset_) : std::nullopt;
    const auto named = by_id_.find(id.value_or(static_cast<pid_t>(thread.native_id)));
    return named != by_id_.end() ? std::optional(named->second) : std::nullopt;
  }

  // Before 3.13 a sub-interpreter's state names the thread that created it, whichever runs it.
  std::optional<size_t> ByStack(const PythonThread& thread) {
    if (thread.runs.empty()) return std::nullopt;
    const PythonRun& run = thread.runs.back();
    for (size_t i = 0; i < threads_.size(); ++i) {
      const std::vector<NativeFrame>& native = threads_[i].native;
      if (native.empty()) continue;
      const uint64_t low = native.front().sp,
                     high = std::ranges::max(native, {}, &NativeFrame::sp).sp;
      if (run.anchor != 0 ? low <= run.anchor && run.anchor < high
                          : HasWord(low, high, run.frames.back().address)) {
        return i;
      }
    }
    return std::nullopt;
  }

 private:
  bool HasWord(uint64_t low, uint64_t high, uint64_t word) {
    for (uint64_t used = 8; used <= std::min(high - low, kMaxSearchedStackBytes); used += 8) {
      if (target_.memory.Word(high - used) == word) return true;
    }
    return false;
  }

  Target& target_;
  const std::vector<ThreadSnapshot>& threads_;
  absl::flat_hash_map<uint64_t, size_t> by_pointer_, by_id_;
  std::optional<uint64_t> id_offset_;
};

// Moves the frames of one interpreter's thread to the kernel's thread.
LocatedThread MergeThread(PythonThread& thread, size_t index, ThreadSnapshot& read) {
  LocatedThread located{read.state.id, index, thread.state, thread.gil, thread.holds_gil};
  if (const auto& registers = read.state.registers) {
    located.futex = agent::InterruptedCall(*registers).value_or(agent::FutexCall()).address;
  }
  for (const PythonRun& run : thread.runs) {
    for (const PythonFrame& frame : run.frames) {
      if (located.frames.size() == kMaxLocatedFrames) break;
      located.frames.push_back({frame.code, frame.address, frame.offset});
    }
  }
  read.holds_gil |= thread.holds_gil;
  if (thread.context != 0) read.context = thread.context;
  // A thread that runs in several interpreters usually has the newest one innermost.
  const bool is_inner = !read.python.empty() && !thread.runs.empty() &&
                        thread.runs[0].anchor != 0 && thread.runs[0].anchor < read.python[0].anchor;
  read.python.insert(is_inner ? read.python.begin() : read.python.end(),
                     std::make_move_iterator(thread.runs.begin()),
                     std::make_move_iterator(thread.runs.end()));
  return located;
}

class PythonProcessReader {
 public:
  PythonProcessReader(const PythonReader& python, ProcessSnapshot& snapshot)
      : python_(python), objects_(python.objects), snapshot_(snapshot) {}

  void Read(const ImportedModules& main_modules) {
    Locate(python_.frames.Threads(python_.runtime.address));
    PythonWaits waits(python_, ids_);
    std::vector<LocatedThread> all;
    for (auto& [interpreter, threads] : interpreters_) {
      std::optional<ImportedModules> own_modules;
      if (!IsMain(interpreter)) {
        own_modules.emplace(python_.target.memory, python_.runtime, objects_, interpreter);
      }
      ReadInterpreter(interpreter, own_modules ? *own_modules : main_modules, threads, waits);
      std::ranges::move(threads, std::back_inserter(all));
    }
    waits.FindOwners(all, snapshot_.tasks);
    AddWaits(all);
    GroupTasksAndReadLocals(python_, snapshot_.tasks);
    if (snapshot_.tasks.size() == kMaxPythonTasks) {
      python_.target.gaps.push_back(absl::StrCat("only ", kMaxPythonTasks, " tasks were read"));
    }
    if (python_.frames.is_damaged()) {
      python_.target.gaps.emplace_back(
          "the interpreter's memory is damaged, so Python frames may be missing");
    }
  }

 private:
  bool IsMain(uint64_t interpreter) const {
    return python_.Word(interpreter + python_.layout().next_interpreter) == 0;
  }

  void Locate(std::vector<PythonThread> threads) {
    std::vector<ThreadSnapshot>& all = snapshot_.threads;
    ThreadLocator locator(python_.target, all);
    for (PythonThread& thread : threads) {
      std::optional<size_t> index = locator.ByIdent(thread);
      if (index) ids_[thread.thread_pointer] = all[*index].state.id;
      if (const auto running =
              IsMain(thread.interpreter) ? std::nullopt : locator.ByStack(thread)) {
        index = running;
      }
      if (!index && thread.runs.empty()) continue;
      if (!index) {
        index = all.size();
        all.emplace_back();
      }
      if (interpreters_.empty() || interpreters_.back().first != thread.interpreter) {
        interpreters_.push_back({thread.interpreter, {}});
      }
      interpreters_.back().second.push_back(MergeThread(thread, *index, all[*index]));
    }
  }

  void ReadInterpreter(uint64_t interpreter, const ImportedModules& imported,
                       std::vector<LocatedThread>& threads, PythonWaits& waits) {
    std::vector<uint64_t> thread_objects;
    absl::flat_hash_map<uint64_t, std::string> names;  // By ident.
    for (const auto& [ident, thread] :
         objects_.Entries(imported.Global("threading", "_active"), kMaxNamedThreads)) {
      thread_objects.push_back(thread);
      const auto name = objects_.String(objects_.Field(thread, "_name"), kMaxTaskNameChars);
      if (name && !name->empty()) names[objects_.Int64(ident).value_or(0)] = *name;
    }
    // The main interpreter comes last, so its names replace those of the others.
    absl::flat_hash_map<pid_t, size_t> indexes;
    for (const LocatedThread& thread : threads) indexes[thread.id] = thread.index;
    for (const auto& [ident, name] : names) {
      const auto id = ids_.find(ident);
      const auto index = id != ids_.end() ? indexes.find(id->second) : indexes.end();
      if (index != indexes.end()) snapshot_.threads[index->second].state.name = name;
    }
    waits.FindForThreads(threads, thread_objects);
    ReadAsyncioTasks(python_, imported, interpreter, threads, waits, snapshot_.tasks);
    ReadGreenlets(python_, imported, interpreter, names, waits, snapshot_.tasks);
  }

  void AddWaits(std::vector<LocatedThread>& threads) {
    absl::flat_hash_map<uint64_t, pid_t> gil_holders;
    for (const LocatedThread& thread : threads) {
      if (thread.holds_gil && thread.id != 0) gil_holders[thread.gil] = thread.id;
    }
    for (LocatedThread& thread : threads) {
      if (!thread.wait) continue;
      const auto holder = gil_holders.find(thread.wait->address());
      if (holder != gil_holders.end()) thread.wait->set_owner_thread(holder->second);
      snapshot_.threads[thread.index].python_wait = std::move(thread.wait);
    }
  }

  const PythonReader& python_;
  PythonObjects& objects_;
  ProcessSnapshot& snapshot_;
  // The address and the threads of each interpreter. The main one is last.
  std::vector<std::pair<uint64_t, std::vector<LocatedThread>>> interpreters_;
  absl::flat_hash_map<uint64_t, pid_t> ids_;  // By ident.
};

}  // namespace

void ReadPythonProcess(const PythonReader& python, const ImportedModules& imported,
                       ProcessSnapshot& snapshot) {
  PythonProcessReader(python, snapshot).Read(imported);
}

}  // namespace treefall::inspect
