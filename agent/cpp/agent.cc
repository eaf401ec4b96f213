// Implements <treefall/treefall.h>.
#include <dlfcn.h>
#include <pthread.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <filesystem>
#include <mutex>

#include "agent/core/reporter.h"
#include "agent/core/watchdog.h"
#include "agent/cpp/describe.h"
#include "agent/cpp/runtime_hooks.h"
#include "agent/crash/arm.h"
#include "agent/crash/run_notice.h"
#include "agent/spool/outage.h"
#include "treefall/treefall.h"

namespace treefall {
namespace {

struct State {
  std::mutex mutex;
  std::shared_ptr<const agent::Settings> settings;  // Null before Init.
  agent::Reporter reporter;
  agent::Watchdog watchdog;
  Tags tags;
};

// The state is never destroyed, because a report can be made while the program exits.
State& GlobalState() {
  static State* const state = [] {
    const auto unlock = [] { GlobalState().mutex.unlock(); };
    auto* created = new State;
    pthread_atfork([] { GlobalState().mutex.lock(); }, unlock, unlock);
    return created;
  }();
  return *state;
}

std::string ProgramsFolder() {
  Dl_info self{};
  dladdr(reinterpret_cast<void*>(GlobalState), &self);
  std::error_code error;
  const std::filesystem::path folder =
      std::filesystem::canonical(self.dli_fname, error).parent_path();
  // In a wheel, the courier and the inspector are in the same folder as this library.
  return std::filesystem::exists(folder / "treefall-courier", error)
             ? folder
             : folder.parent_path() / "python/treefall";
}

agent::Settings SettingsOf(const Options& options, const Tls* tls) {
  agent::Settings settings = agent::SettingsFromEnvironment(ProgramsFolder());
  const auto prefer = [](const auto& given, auto& setting) {
    if (!given.empty()) setting = given;
  };
  prefer(options.server, settings.delivery.destination.server);
  prefer(options.token, settings.delivery.destination.token);
  if (const char* project = std::getenv("TREEFALL_PROJECT");
      project == nullptr || *project == '\0') {
    agent::UseProjectOfToken(settings);
  }
  if (tls != nullptr) {
    settings.delivery.destination.tls = true;
    prefer(tls->ca, settings.delivery.destination.tls_ca);
  }
  prefer(options.project, settings.delivery.destination.project);
  prefer(options.spool, settings.delivery.spool);
  prefer(options.release, settings.origin.release);
  prefer(options.environment, settings.origin.environment);
  prefer(options.host, settings.origin.host);
  prefer(options.in_app, settings.in_app);
  prefer(options.in_app_exclude, settings.in_app_exclude);
  prefer(options.secrets, settings.secret_names);
  prefer(options.not_secrets, settings.not_secret_names);
  agent::MakePathsAbsolute(settings);
  settings.source = settings.source && options.source;
  settings.origin.runtime_name = "native";
  settings.origin.agent = "treefall-cpp/" TREEFALL_VERSION;
  return settings;
}

void AddTags(Tags tags, const Tags& process_tags, const SecretNames& names, agent::Draft& draft) {
  tags.insert(process_tags.begin(), process_tags.end());
  draft.tags = {static_cast<uint32_t>(draft.pairs.size()), static_cast<uint32_t>(tags.size())};
  for (const auto& [name, value] : tags) {
    const bool is_secret = names.Match(name) != kNoSecret;
    if (is_secret) draft.secrets.Add(value);
    const agent::Text shown_name = draft.Add(name);
    draft.pairs.push_back({shown_name, draft.Add(is_secret ? kMasked : value)});
  }
}

agent::Submission Submit(const cpp::Subject& subject, const Details& details,
                         const char* mechanism) noexcept try {
  State& state = GlobalState();
  std::unique_lock lock(state.mutex);
  const std::shared_ptr<const agent::Settings> settings = state.settings;
  if (settings == nullptr || (subject.error == nullptr && !subject.pointer)) return {};
  lock.unlock();  // `what()` is the program's code, and may call back into the agent.

  agent::Draft draft;
  const std::vector<const void*> objects = cpp::Describe(subject, *settings, draft);
  char thread[16] = {};
  pthread_getname_np(pthread_self(), thread, sizeof thread);
  draft.thread_name = draft.Add(thread);
  draft.mechanism = draft.Add(mechanism);
  draft.level = static_cast<int32_t>(details.level);
  for (const std::string& part : details.fingerprint) draft.fingerprint.push_back(draft.Add(part));

  lock.lock();
  AddTags(details.tags, state.tags, state.reporter.rules().names, draft);
  const agent::Submission submission = state.reporter.Submit(draft);
  lock.unlock();
  if (submission.is_recorded) std::ranges::for_each(objects, cpp::MarkReported);
  return submission;
} catch (const std::exception&) {
  return {};
}

std::optional<std::string> Report(const cpp::Subject& subject, const Details& details) noexcept
    try {
  const std::optional<agent::ReportId> id = Submit(subject, details, "capture").id;
  return id ? std::optional(agent::ReportIdToHex(*id)) : std::nullopt;
} catch (const std::bad_alloc&) {
  return std::nullopt;
}

void OnExit() {
  const std::lock_guard lock(GlobalState().mutex);
  GlobalState().watchdog.StopWatching();
  GlobalState().reporter.outbox().FlushAtExit();
}

void ReportTermination() {
  // If there is no exception or it cannot be reported, the SIGABRT that follows is reported.
  const std::exception_ptr error = std::current_exception();
  if (cpp::WasReported(cpp::ObjectOf(error)) ||
      Submit({.pointer = error}, {.level = Level::kFatal}, "terminate").is_recorded) {
    agent::Disarm();
    agent::ExemptFromRunReports();
    agent::MarkDeathAsReported();
    OnExit();
  }
}

void SendTagsToWatchdog(State& state) {
  state.watchdog.SetTags({state.tags.begin(), state.tags.end()});
}

bool Start(const Options& options, const Tls* tls) {
  const auto settings = std::make_shared<const agent::Settings>(SettingsOf(options, tls));
  if (const std::string problem = agent::ValidateSettings(*settings); !problem.empty()) {
    spool::Warn(problem);
    return false;
  }
  State& state = GlobalState();
  const std::lock_guard lock(state.mutex);
  state.reporter.Configure(*settings);
  for (const auto& [name, value] : options.tags) state.tags[name] = value;
  state.watchdog.Configure(*settings, options.signals,
                           std::chrono::duration<double>(options.hang_after).count());
  SendTagsToWatchdog(state);
  state.watchdog.Beat();
  cpp::RedirectThrows();
  cpp::HookTerminate(ReportTermination);
  if (std::exchange(state.settings, settings) == nullptr) std::atexit(OnExit);
  return true;
}

}  // namespace

bool Init(const Options& options) { return Start(options, nullptr); }

bool Init(const Options& options, const Tls& tls) { return Start(options, &tls); }

std::optional<std::string> Capture(const Details& details) noexcept {
  return Report({.pointer = std::current_exception()}, details);
}

std::optional<std::string> Capture(const std::exception& error, const Details& details) noexcept {
  return Report({.error = &error}, details);
}

std::optional<std::string> Capture(const std::exception_ptr& error,
                                   const Details& details) noexcept {
  return Report({.pointer = error}, details);
}

std::optional<std::string> Capture(const Member& member, const Details& details) noexcept try {
  return Report({nullptr, member.error(), member.task(), internal::Access::GroupOf(member)},
                details);
} catch (const std::bad_alloc&) {
  return std::nullopt;
}

bool Flush(std::chrono::milliseconds timeout) {
  using Wait = agent::Outbox::Flush;
  const int64_t deadline =
      spool::CoarseMillis() + std::min<int64_t>(timeout.count(), INT64_MAX / 2);
  std::unique_lock lock(GlobalState().mutex);
  for (Wait wait(GlobalState().reporter.outbox());; lock.lock()) {
    const Wait::State state = wait.Check();
    const int64_t left = deadline - spool::CoarseMillis();
    if (state == Wait::State::kStored) return true;
    if (state == Wait::State::kLost || left <= 0) return false;
    lock.unlock();
    wait.Sleep(left);
  }
}

void SetTag(const std::string& name, const std::string& value) {
  const std::lock_guard lock(GlobalState().mutex);
  GlobalState().tags[name] = value;
  SendTagsToWatchdog(GlobalState());
}

void RemoveTag(const std::string& name) {
  const std::lock_guard lock(GlobalState().mutex);
  GlobalState().tags.erase(name);
  SendTagsToWatchdog(GlobalState());
}

void Heartbeat() {
  const std::lock_guard lock(GlobalState().mutex);
  GlobalState().watchdog.Beat();
}

}  // namespace treefall

extern "C" {

// Called by the library that `treefall run` preloads. An invalid setting is not logged here,
// because `treefall run` has already printed it.
[[gnu::visibility("default")]] void treefall_start_preloaded() {
  if (treefall::agent::ValidateSettings(treefall::SettingsOf({}, nullptr)).empty())
    treefall::Init();
}

[[gnu::visibility("default")]] int pthread_create(pthread_t* thread,
                                                  const pthread_attr_t* attributes,
                                                  void* (*routine)(void*),
                                                  void* argument) noexcept {
  return treefall::agent::CreateThreadWithSignalStack(thread, attributes, routine, argument);
}
}
