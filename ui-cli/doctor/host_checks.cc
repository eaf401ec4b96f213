#include "ui-cli/doctor/host_checks.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <filesystem>

#include "absl/strings/str_cat.h"
#include "agent/spool/summary.h"
#include "agent/spool/system.h"
#include "analysis/render/pretty/page.h"

namespace treefall::cli {
namespace {

using enum Finding::Status;

// Returns why `program` cannot run, or "". Each of the agent's programs prints its usage and exits
// with 2 when it has no arguments.
std::string WhyCannotRun(std::string program) {
  posix_spawn_file_actions_t quiet;
  posix_spawn_file_actions_init(&quiet);
  posix_spawn_file_actions_addopen(&quiet, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
  char* const arguments[] = {program.data(), nullptr};
  pid_t child = 0;
  const int error = posix_spawn(&child, program.c_str(), &quiet, nullptr, arguments, environ);
  posix_spawn_file_actions_destroy(&quiet);
  if (error != 0) return absl::StrCat("cannot start ", program, ": ", std::strerror(error));
  int status = 0;
  waitpid(child, &status, 0);
  if (WIFEXITED(status) && WEXITSTATUS(status) == 2) return "";
  return program + " fails as it starts; run it to see why";
}

// Returns 0 if a segment could be created in `folder`, and otherwise an errno.
int TryToWrite(const std::string& folder) {
  constexpr size_t kTestBytes = size_t{64} << 10;
  const bool existed = spool::IsPrivateFolder(folder);
  if (!spool::MakePrivateFolder(folder)) return errno;
  std::string path = folder + "/doctor-XXXXXX";
  const spool::ScopedFd file(mkostemp(path.data(), O_CLOEXEC));
  const int error = file && spool::Mapping::Allocate(file, kTestBytes) ? 0 : errno;
  unlink(path.c_str());
  if (!existed) rmdir(folder.c_str());
  return error;
}

std::string ParentOf(const std::string& folder) {
  return std::filesystem::path(folder).parent_path();
}

Finding CheckSpoolFolder(const std::vector<std::string>& folders) {
  constexpr char kFix[] = "set TREEFALL_SPOOL to a writable folder on a local disk that has room";
  const int first_error = TryToWrite(folders.front());
  if (first_error == 0) return {"spool", kOk, "reports are written to " + folders.front()};
  const std::string cause = absl::StrCat("cannot write in ", ParentOf(folders.front()), " (",
                                         std::strerror(first_error), ")");
  for (const std::string& folder : std::span(folders).subspan(1)) {
    if (TryToWrite(folder) != 0) continue;
    return {"spool", kWarning,
            absl::StrCat(cause, ", so reports wait in ", ParentOf(folder),
                         ", which a restart may clear"),
            kFix};
  }
  return {"spool", kFailed, cause + ", nor in any other folder", kFix};
}

void AddBacklog(const std::string& folder, bool is_own, Findings& findings) {
  const std::optional<spool::Summary> spool = spool::Summarize(folder);
  if (!spool || spool->reports == 0) return;
  // A courier with nothing to complain of is about to deliver them.
  if (spool->has_courier && spool->cause.empty()) return;
  std::string detail = CountOf(spool->reports, "report");
  if (spool->repeats > 0)
    absl::StrAppend(&detail, " and ", CountOf(spool->repeats, "counted repeat"));
  absl::StrAppend(&detail, " waiting in ", folder, is_own ? "" : ", which is for other settings");
  if (!spool->cause.empty()) absl::StrAppend(&detail, "; the last attempt said: ", spool->cause);
  findings.push_back(
      {"backlog", kWarning, detail,
       !is_own ? "run `treefall doctor` with the settings of the program that wrote them"
       : spool->has_courier
           ? "none, once the other checks pass: the courier keeps trying"
           : "no courier is running; the next program that starts with these settings sends them"});
}

}  // namespace

Finding CheckSettings(const agent::Settings& settings) {
  if (const std::string error = agent::ValidateSettings(settings); !error.empty()) {
    return {
        "settings", kFailed, error,
        "correct TREEFALL_SERVER, TREEFALL_PROJECT or TREEFALL_TOKEN; until then the agent is off"};
  }
  const spool::Destination& to = settings.delivery.destination;
  return {"settings", kOk,
          absl::StrCat("project ", to.project, " at ", to.server,
                       to.token.empty() ? ", with no token" : ", with a token")};
}

Finding CheckPrograms(const agent::Settings& settings) {
  constexpr char kFix[] = "install Treefall again, on a file system that is not mounted noexec";
  if (std::string why = WhyCannotRun(settings.delivery.courier); !why.empty()) {
    return {"programs", kFailed, std::move(why), kFix};
  }
  if (std::string why = WhyCannotRun(settings.delivery.MonitorPath()); !why.empty()) {
    return {"programs", kFailed, std::move(why), kFix};
  }
  if (const std::string why = WhyCannotRun(agent::InspectorPath(settings)); !why.empty()) {
    return {"programs", kFailed, why + ", so a crash would have no report", kFix};
  }
  return {"programs", kOk, "the courier, the monitor and the inspector can run"};
}

Findings CheckSpool(const agent::Delivery& delivery) {
  const std::vector<std::string> folders = spool::SpoolPaths(delivery.spool, delivery.destination);
  Findings findings = {CheckSpoolFolder(folders)};
  for (const std::string& folder : folders) AddBacklog(folder, /*is_own=*/true, findings);
  const std::filesystem::path root = ParentOf(folders.front());
  for (const std::string& name : spool::ListFolder(root)) {
    if (!name.starts_with("treefall-") || root / name == folders.front()) continue;
    AddBacklog(root / name, /*is_own=*/false, findings);
  }
  return findings;
}

}  // namespace treefall::cli
