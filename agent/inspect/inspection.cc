#include "agent/inspect/inspection.h"

#include <algorithm>

#include "agent/core/reporter.h"
#include "agent/inspect/cause.h"
#include "agent/inspect/process_in_app.h"
#include "agent/inspect/python_process.h"

namespace treefall::inspect {
namespace {

constexpr uint64_t kMaxEnvironmentVariables = 10'000;
constexpr size_t kMaxVariableBytes = size_t{16} << 10;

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
  if (!objects_) return;
  objects_->SetInAppTest([this](const std::string& module) {
    const std::string file = imported_->Text(module, "__file__");
    return module == "__main__" || (!file.empty() && in_app_rule_->IsInApp({file, module, file}));
  });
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
  native_waits_ = ReadNativeWaits(target_);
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
    PythonFrameReader frames(target_.memory, *python_->layout, *objects_, settings_, *in_app_rule_);
    ReadPythonProcess({target_, modules_, *python_, *objects_, frames}, *imported_, snapshot_);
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
  FindNativeLocals();
}

void Inspection::FindNativeLocals() {
  std::vector<NativeStack>& frames = snapshot_.frames_with_locals;
  for (const ThreadSnapshot& thread : snapshot_.threads) {
    const std::vector<NativeStack> more = FramesWithLocals(thread.native, modules_, *in_app_rule_);
    const bool has_failed = thread.state.id == snapshot_.trigger.thread;
    frames.insert(has_failed ? frames.begin() : frames.end(), more.begin(), more.end());
  }
  // The modules still need their variables, to name a null pointer.
  if (!settings_.locals) frames.clear();
  if (target_.resumes) snapshot_.pages = CopyVariableMemory(frames, target_, modules_);
}

v1::Report Inspection::Finish() && {
  unwinder_.reset();
  NameLocks(modules_, native_waits_);
  v1::Report report = BuildReport(snapshot_, target_, modules_, settings_, rules_, *in_app_rule_);
  AddNativeWaits(native_waits_, report);
  return report;
}

}  // namespace treefall::inspect
