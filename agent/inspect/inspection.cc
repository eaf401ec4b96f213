#include "agent/inspect/inspection.h"

#include <algorithm>

#include "agent/core/reporter.h"
#include "agent/inspect/cause.h"
#include "agent/inspect/process_in_app.h"

namespace treefall::inspect {
namespace {

constexpr uint64_t kMaxEnvironmentVariables = 10'000;
constexpr size_t kMaxVariableBytes = size_t{16} << 10;
// glibc's thread descriptor holds the thread id somewhere within this many bytes.
constexpr uint64_t kThreadDescriptorBytes = 2048;

// Finds the offset of the id in the descriptor, by searching that of a thread whose id is known.
std::optional<uint64_t> OffsetOfId(Target& target) {
  for (const ThreadState& thread : target.threads) {
    for (uint64_t at = 0; thread.registers && at < kThreadDescriptorBytes; at += sizeof(pid_t)) {
      if (target.memory.Read<pid_t>(thread.registers->thread_pointer + at) == thread.id) return at;
    }
  }
  return std::nullopt;
}

}  // namespace

Inspection::Inspection(Target& target, agent::Settings settings)
    : target_(target),
      settings_(std::move(settings)),
      rules_{settings_.limits, SecretNames(settings_.secret_names, settings_.not_secret_names)},
      modules_(target),
      unwinder_(std::in_place, target, modules_),
      python_(FindPython(target, modules_)) {
  rules_.known.Add(settings_.delivery.destination.token);
  std::vector<std::string> environment = ReadEnvironment();
  for (const std::string& variable : environment) agent::LearnVariable(variable, rules_);
  if (python_ && python_->layout) {
    objects_.emplace(target_.memory, *python_->layout, rules_, rules_.known);
    imported_ = std::make_shared<ImportedModules>(target_.memory, *python_, *objects_);
  }
  in_app_rule_ = InAppRuleOf(target_, settings_, std::move(environment), imported_);
}

std::vector<std::string> Inspection::ReadEnvironment() {
  std::vector<std::string> environment;
  const uint64_t list = target_.memory.Word(modules_.FindInLibc("__environ"));
  for (uint64_t i = 0; i < kMaxEnvironmentVariables; ++i) {
    const uint64_t variable = target_.memory.Word(list + sizeof(uint64_t) * i);
    if (variable == 0) break;
    environment.push_back(target_.memory.CString(variable, kMaxVariableBytes));
  }
  return environment;
}

void Inspection::Read(Trigger trigger) {
  for (const ThreadState& thread : target_.threads) {
    ThreadSnapshot& read = snapshot_.threads.emplace_back(ThreadSnapshot{thread});
    if (thread.registers) read.native = unwinder_->Unwind(*thread.registers);
    if (trigger.signal && thread.id == trigger.thread) {
      snapshot_.signal = ExplainSignal(*trigger.signal, target_, modules_, read.native);
    }
    RemovePreloadFrames(read.native, modules_);
    if (thread.id == trigger.thread)
      ExplainCause(read, trigger, snapshot_.signal, target_, modules_);
  }
  if (python_) snapshot_.python_version = python_->version;
  if (python_ && objects_) {
    MergePythonThreads(ReadPythonThreads(target_, *python_, *objects_, settings_, *in_app_rule_));
  }
  const auto failed =
      std::ranges::find(snapshot_.threads, trigger.thread,
                        [](const ThreadSnapshot& thread) { return thread.state.id; });
  // `attach` and `core` do not know the agent's settings, such as which names are secret.
  if (objects_ && trigger.is_from_agent) {
    const uint64_t context = failed != snapshot_.threads.end() ? failed->context : 0;
    snapshot_.scope =
        ReadPythonScope(*imported_, *objects_, context, trigger.tags, settings_.limits);
  } else {
    snapshot_.scope.tags = trigger.tags;
  }
  snapshot_.trigger = std::move(trigger);
}

// Matches the interpreter's threads to the kernel's. The thread id that the interpreter recorded is
// the last resort, because it may come from another pid namespace or from before a fork.
void Inspection::MergePythonThreads(std::vector<PythonThread> threads) {
  std::vector<ThreadSnapshot>& all = snapshot_.threads;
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
    ThreadSnapshot& read = index < all.size() ? all[index] : all.emplace_back();
    read.holds_gil |= thread.holds_gil;
    if (thread.context != 0) read.context = thread.context;
    // A thread that runs in several interpreters lists the newest, which is the innermost, first.
    std::ranges::move(thread.runs, std::back_inserter(read.python));
  }
}

v1::Report Inspection::Finish() && {
  unwinder_.reset();
  return BuildReport(snapshot_, target_, modules_, settings_, rules_, *in_app_rule_);
}

}  // namespace treefall::inspect
