#include "agent/inspect/proc.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <ctime>
#include <filesystem>
#include <map>
#include <utility>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "agent/spool/system.h"

namespace treefall::inspect {
namespace {

constexpr int64_t kNanosPerSecond = 1'000'000'000;

std::string FolderOf(pid_t pid) { return absl::StrCat("/proc/", pid); }

uint64_t Number(std::string_view text, int base = 10) {
  uint64_t number = 0;
  std::from_chars(text.data(), text.data() + text.size(), number, base);
  return number;
}

std::string_view TakeField(std::string_view& line, char end = ' ') {
  const std::string_view field = line.substr(0, line.find(end));
  line.remove_prefix(std::min(line.find_first_not_of(end, field.size()), line.size()));
  return field;
}

int64_t ClockNanos(clockid_t clock) {
  timespec now{};
  clock_gettime(clock, &now);
  return now.tv_sec * kNanosPerSecond + now.tv_nsec;
}

// Returns when the process's program was executed, rounded up to a clock tick. A process that
// forked without an exec has the start time of its parent.
int64_t StartTimeNanos(pid_t pid) {
  std::optional<ProcessState> process = StateOf(pid);
  while (process && process->is_forked_without_exec && process->parent > 1)
    process = StateOf(process->parent);
  if (!process) return 0;
  const auto ticks = static_cast<int64_t>(process->start_ticks + 1);
  return ClockNanos(CLOCK_REALTIME) - ClockNanos(CLOCK_BOOTTIME) +
         ticks * (kNanosPerSecond / sysconf(_SC_CLK_TCK));
}

}  // namespace

Target TargetOfProcess(pid_t pid) {
  Target target{.pid = pid, .proc = FolderOf(pid), .loaded_before_nanos = StartTimeNanos(pid)};
  std::error_code error;
  Mapping program;
  SetPath(std::filesystem::read_symlink(target.proc + "/exe", error).string(), program);
  target.executable = program.path;
  if (error) target.proc.clear();  // If exe is not accessible, then neither is root.
  target.threads = ListThreads(pid);
  return target;
}

std::vector<Mapping> ParseMappings(std::string_view text) {
  std::vector<Mapping> mappings;
  while (!text.empty()) {
    std::string_view line = TakeField(text, '\n');
    Mapping& mapping = mappings.emplace_back();
    mapping.start = Number(TakeField(line, '-'), 16);
    mapping.end = Number(TakeField(line), 16);
    mapping.may_execute = TakeField(line).find('x') != std::string_view::npos;
    mapping.offset = Number(TakeField(line), 16);
    TakeField(line);  // The device.
    TakeField(line);  // The inode.
    SetPath(line, mapping);
  }
  return mappings;
}

void SetPath(std::string_view path, Mapping& mapping) {
  constexpr std::string_view kDeleted = " (deleted)";
  mapping.is_deleted = path.ends_with(kDeleted);
  mapping.path = path.substr(0, path.size() - (mapping.is_deleted ? kDeleted.size() : 0));
}

std::vector<ThreadState> ListThreads(pid_t pid) {
  std::vector<ThreadState> threads;
  const std::string folder = FolderOf(pid) + "/task/";
  for (const std::string& id : spool::ListFolder(folder)) {
    std::string name = ReadAll(absl::StrCat(folder, id, "/comm"));
    if (name.empty() || Number(id) == 0) continue;
    name.pop_back();
    threads.push_back({static_cast<pid_t>(Number(id)), std::move(name)});
  }
  std::ranges::sort(threads, {},
                    [&](const ThreadState& t) { return std::pair(t.id != pid, t.id); });
  return threads;
}

std::optional<ProcessState> StateOf(pid_t pid) {
  constexpr uint64_t kForkedWithoutExec = 0x40;
  constexpr size_t kParent = 1, kFlags = 6, kStart = 19, kWaitStatus = 49;
  const std::string stat = ReadAll(FolderOf(pid) + "/stat");
  const size_t name_start = stat.find('(') + 1, name_end = stat.rfind(')');
  const std::vector<std::string> fields =
      absl::StrSplit(stat.substr(name_end + 1), ' ', absl::SkipEmpty());
  if (fields.size() <= kStart) return std::nullopt;
  const auto number = [&](size_t at) { return at < fields.size() ? Number(fields[at]) : 0; };
  return ProcessState{.name = stat.substr(name_start, name_end - name_start),
                      .state = fields[0][0],
                      .parent = static_cast<pid_t>(number(kParent)),
                      .is_forked_without_exec = (number(kFlags) & kForkedWithoutExec) != 0,
                      .start_ticks = number(kStart),
                      .wait_status = static_cast<int>(number(kWaitStatus))};
}

pid_t ParentOf(pid_t pid) { return StateOf(pid).value_or(ProcessState()).parent; }

// The kernel cuts a process's name to 15 bytes.
bool IsHelperName(std::string_view name) {
  constexpr std::string_view kNames[] = {"treefall",        "treefall-courie", "treefall-inspec",
                                         "treefall-keeper", "treefall-monito", "treefall-watch",
                                         "(witness)"};
  return std::ranges::count(kNames, name) > 0;
}

std::map<pid_t, pid_t> ListChildren(pid_t pid) {
  std::map<pid_t, pid_t> children;
  const std::string folder = FolderOf(pid) + "/task/";
  for (const std::string& thread : spool::ListFolder(folder)) {
    const std::string list = ReadAll(absl::StrCat(folder, thread, "/children"));
    for (std::string_view rest = list; !rest.empty();)
      children.emplace(Number(TakeField(rest)), Number(thread));
  }
  return children;
}

std::vector<pid_t> ListDescendants(pid_t pid) {
  std::map<pid_t, std::vector<pid_t>> children;
  for (const std::string& name : spool::ListFolder("/proc")) {
    const auto child = static_cast<pid_t>(Number(name));
    if (child != 0) children[ParentOf(child)].push_back(child);
  }
  std::vector<pid_t> found;
  const auto root = static_cast<pid_t>(Number(StatusField(pid, "Tgid")));
  for (std::vector<pid_t> pending(root != 0 ? 1 : 0, root); !pending.empty();) {
    const pid_t next = pending.back();
    pending.pop_back();
    if (next != root && next != getpid() && !IsHelperName(StatusField(next, "Name")))
      found.push_back(next);
    // Taking the list ends the walk even if reused ids have made a cycle.
    std::vector<pid_t> below = std::exchange(children[next], {});
    std::ranges::sort(below, std::greater());
    pending.insert(pending.end(), below.begin(), below.end());
  }
  return found;
}

std::string StatusField(pid_t pid, std::string_view name) {
  const std::string status = ReadAll(FolderOf(pid) + "/status");
  for (std::string_view text = status; !text.empty();) {
    std::string_view line = TakeField(text, '\n');
    if (TakeField(line, ':') == name && !line.empty()) return std::string(line.substr(1));
  }
  return "";
}

bool HasEnded(pid_t thread) {
  const std::string state = StatusField(thread, "State");
  return state.empty() || state[0] == 'Z' || state[0] == 'X';
}

std::string ReadAll(int fd) {
  std::string text;
  char block[16 << 10];
  for (ssize_t got = 0; (got = read(fd, block, sizeof block)) > 0;) text.append(block, got);
  return text;
}

std::string ReadAll(const std::string& path) {
  return ReadAll(spool::ScopedFd(open(path.c_str(), O_RDONLY | O_CLOEXEC)).get());
}

}  // namespace treefall::inspect
