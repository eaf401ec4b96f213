#include "agent/inspect/inspection.h"

#include <algorithm>

#include "agent/core/reporter.h"
#include "agent/inspect/python_objects.h"

namespace treefall::inspect {
namespace {

constexpr uint64_t kMaxEnvironmentVariables = 10'000;
constexpr size_t kLongestVariable = size_t{16} << 10;
// glibc's record of a thread has its id within this many bytes.
constexpr uint64_t kThreadRecordBytes = 2048;

// Where that id stands, as a thread that is known shows.
std::optional<uint64_t> OffsetOfId(Target& target) {
  for (const ThreadState& thread : target.threads) {
    for (uint64_t at = 0; thread.registers && at < kThreadRecordBytes; at += sizeof(pid_t)) {
      if (target.memory.Read<pid_t>(thread.registers->thread_pointer + at) == thread.id) return at;
    }
  }
  return std::nullopt;
}

}  // namespace

Inspection::Inspection(Target& target, agent::Settings settings)
    : target_(target),
      settings_(std::move(settings)),
      rules_{settings_.limits, SecretNames(settings_.secret_names)},
      modules_(target),
      unwinder_(std::in_place, target, modules_),
      python_(FindPython(target, modules_)) {
  rules_.known.Add(settings_.delivery.destination.token);
  LearnEnvironment();
}

void Inspection::LearnEnvironment() {
  const uint64_t list = target_.memory.Word(modules_.FindInLibc("__environ"));
  for (uint64_t i = 0; i < kMaxEnvironmentVariables; ++i) {
    const uint64_t variable = target_.memory.Word(list + sizeof(uint64_t) * i);
    if (variable == 0) break;
    agent::LearnVariable(target_.memory.Text(variable, kLongestVariable), rules_);
  }
}

void Inspection::Read(Occasion occasion) {
  for (const ThreadState& thread : target_.threads) {
    ReadThread& read = findings_.threads.emplace_back(ReadThread{thread});
    if (thread.registers) read.machine = unwinder_->Unwind(*thread.registers);
    if (occasion.signal && thread.id == occasion.thread) {
      findings_.signal = ExplainSignal(*occasion.signal, target_, modules_, read.machine);
    }
  }
  if (python_) findings_.python_version = python_->version;
  if (python_ && python_->layout) {
    PythonObjects objects(target_.memory, *python_->layout, rules_, rules_.known);
    JoinThreads(ReadPythonThreads(target_, *python_, objects, settings_));
  }
  findings_.occasion = std::move(occasion);
}

// An interpreter's idea of a thread's id can be another namespace's, or from before a fork, so it
// comes last.
void Inspection::JoinThreads(std::vector<PythonThread> threads) {
  std::vector<ReadThread>& all = findings_.threads;
  absl::flat_hash_map<uint64_t, size_t> by_pointer, by_id;
  for (size_t i = 0; i < all.size(); ++i) {
    if (all[i].state.registers) by_pointer[all[i].state.registers->thread_pointer] = i;
    by_id[all[i].state.id] = i;
  }
  const auto id_offset = by_pointer.size() < all.size() ? OffsetOfId(target_) : std::nullopt;
  for (PythonThread& thread : threads) {
    size_t index = all.size();
    if (const auto found = by_pointer.find(thread.thread_pointer); found != by_pointer.end()) {
      index = found->second;
    } else {
      const auto id =
          id_offset ? target_.memory.Read<pid_t>(thread.thread_pointer + *id_offset) : std::nullopt;
      const auto named = by_id.find(id.value_or(static_cast<pid_t>(thread.native_id)));
      if (named != by_id.end()) index = named->second;
    }
    if (index == all.size() && thread.runs.empty()) continue;
    ReadThread& read = index < all.size() ? all[index] : all.emplace_back();
    read.holds_gil |= thread.holds_gil;
    // A thread that runs in several interpreters has the newest, and innermost, first.
    std::ranges::move(thread.runs, std::back_inserter(read.python));
  }
}

v1::Report Inspection::Finish() && {
  unwinder_.reset();
  return BuildReport(findings_, target_, modules_, settings_, rules_);
}

}  // namespace treefall::inspect
