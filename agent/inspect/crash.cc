#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdlib>

#include "agent/core/run_mark.h"
#include "agent/crash/channel.h"
#include "agent/inspect/freeze.h"
#include "agent/inspect/inspection.h"
#include "agent/inspect/inspector.h"
#include "agent/inspect/proc.h"

namespace treefall::inspect {
namespace {

using agent::CrashedThread;
using agent::kChannelFd;

// Past the handler's own patience. A traced process cannot be reaped until this one ends.
constexpr unsigned kMostSeconds = 60;

bool AskForPage(uint64_t address, char* page) {
  return send(kChannelFd, &address, sizeof address, MSG_NOSIGNAL) == sizeof address &&
         recv(kChannelFd, page, agent::kPageBytes, 0) == agent::kPageBytes;
}

// A thread in the handler is shown where the signal found it.
void PlaceAtCrash(const CrashedThread& crashed, Target& target) {
  const auto context =
      target.memory.Read<mcontext_t>(crashed.context + offsetof(ucontext_t, uc_mcontext));
  if (crashed.id == 0 || !context) return;
  const auto id = static_cast<pid_t>(crashed.id);
  const auto known = std::ranges::find(target.threads, id, &ThreadState::id);
  ThreadState& thread = known != target.threads.end() ? *known : target.threads.emplace_back();
  thread.id = id;
  thread.registers = Registers::Of(*context, crashed.thread_pointer);
}

}  // namespace

int InspectCrash(const agent::Settings& settings) {
  alarm(kMostSeconds);
  agent::CrashRecord record{};
  if (recv(kChannelFd, &record, sizeof record, 0) != sizeof record) return 1;
  Target target = TargetOfProcess(record.pid);
  target.memory = Memory(AskForPage);
  // Until the end, so that no other thread gets to end the process in some other way.
  const Freeze freeze(target, static_cast<pid_t>(record.thread.id));
  target.mappings = ParseMappings(ReadAll(agent::kMapsFd));
  if (target.mappings.empty()) target.gaps.emplace_back("/proc is missing, so no code has a name");
  if (target.executable.empty() && !target.mappings.empty()) {
    target.executable = target.mappings.front().path;
  }

  PlaceAtCrash(record.thread, target);
  using LateThreads = std::array<CrashedThread, agent::kMostLateThreads>;
  const LateThreads late =
      target.memory.Read<LateThreads>(record.late_threads).value_or(LateThreads());
  for (const CrashedThread& thread : late) PlaceAtCrash(thread, target);

  Occasion occasion = Crash("signal", static_cast<pid_t>(record.thread.id), record.signal);
  if (const char* tags = std::getenv(agent::kTagsVariable)) occasion.tags = agent::ParseTags(tags);
  Inspection inspection(target, settings);
  inspection.Read(std::move(occasion));
  SpoolReport(std::move(inspection).Finish(), settings);
  agent::RunMark::Set(record.pid);
  return 0;
}

}  // namespace treefall::inspect
