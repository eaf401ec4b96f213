// Treefall's agent for C++17 and later. Any thread may call any function.
#pragma once

#include <chrono>
#include <exception>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "treefall/exception_group.h"
#include "treefall/join.h"

#pragma GCC visibility push(default)
namespace treefall {

using Tags = std::map<std::string, std::string>;

// An empty option is read from its environment variable, such as TREEFALL_SERVER. If the variable
// is not set either, the default applies.
struct Options {
  std::string server{};
  std::string token{};
  std::string project{};
  std::string release{};
  std::string environment{};
  std::string host{};
  std::string spool{};
  // Libraries that belong to the application although they are installed among the system's. Each
  // entry is a folder, or a prefix of a file name such as "libshop".
  std::vector<std::string> in_app{};
  // Additional names whose values are masked as secrets.
  std::vector<std::string> secrets{};
  Tags tags{};
  // Whether reports carry the source files that are on this host.
  bool source = true;
  // Whether fatal signals are reported.
  bool signals = true;
  // If positive, a hang is reported when the process does not call Heartbeat for this long.
  std::chrono::milliseconds hang_after{};
  // Binaries that are libraries although they lie among the application's. The entries are like
  // those of `in_app`, and win over them.
  std::vector<std::string> in_app_exclude{};
  // Names that look like those of secrets, but whose values are harmless. They win over `secrets`.
  std::vector<std::string> not_secrets{};
};

// Starts reporting uncaught exceptions and fatal signals, and sends any reports that an earlier run
// left in the spool. A second call replaces the settings. If a setting is invalid, Init prints the
// reason to standard error, changes nothing and returns false.
bool Init(const Options& options = {});

struct Tls {
  // A file of CA certificates to trust instead of the system's.
  std::string ca{};
};

// Like Init above, but connects over TLS. TREEFALL_TLS or TREEFALL_TLS_CA enables TLS for both.
bool Init(const Options& options, const Tls& tls);

enum class Level { kDebug = 1, kInfo, kWarning, kError, kFatal };

struct Details {
  Tags tags{};
  // Replaces the key that groups the report into an issue.
  std::vector<std::string> fingerprint{};
  Level level = Level::kError;
};

// Reports an exception, by default the one being handled, and returns the report's id. The report
// is in the spool when Capture returns; Capture never waits for the network. Returns nothing if no
// report was recorded: before Init, without an exception, or when the spool is nearly full. A
// repeat of a failure that waits there is then counted in its issue instead of kept.
std::optional<std::string> Capture(const Details& details = {}) noexcept;
std::optional<std::string> Capture(const std::exception& error,
                                   const Details& details = {}) noexcept;
std::optional<std::string> Capture(const std::exception_ptr& error,
                                   const Details& details = {}) noexcept;
// Reports a member together with the frames of the groups that it was taken out of.
std::optional<std::string> Capture(const Member& member, const Details& details = {}) noexcept;

// Waits until the daemon has stored every report that this process captured. Returns false on a
// timeout. Also returns false, once, after a report was dropped or refused.
bool Flush(std::chrono::milliseconds timeout = std::chrono::seconds(2));

// Sets or removes a tag on all later reports of this process.
void SetTag(const std::string& name, const std::string& value);
void RemoveTag(const std::string& name);

// Signals that the process is making progress. See Options::hang_after.
void Heartbeat();

}  // namespace treefall
#pragma GCC visibility pop
