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

// What is left empty comes from its variable, such as TREEFALL_SERVER, or else has its default.
struct Options {
  std::string server{};
  std::string token{};
  std::string project{};
  std::string release{};
  std::string environment{};
  std::string host{};
  std::string spool{};
  // Libraries of the application's own that are installed among the system's: folders, or the
  // starts of file names, such as "libshop".
  std::vector<std::string> in_app{};
  // More names that mark a secret.
  std::vector<std::string> secrets{};
  Tags tags{};
  // Whether reports carry the source files that are on this host.
  bool source = true;
  // Whether fatal signals are reported.
  bool signals = true;
  // If it is above zero, a process that calls no Heartbeat for that long is reported.
  std::chrono::milliseconds hang_after{};
};

// Starts reporting uncaught exceptions and fatal signals, and sends what an earlier run left in the
// spool. Calling it again replaces the settings. If one cannot work, it says so on standard error,
// changes nothing and returns false.
bool Init(const Options& options = {});

struct Tls {
  // A file of the authorities to trust, in place of the system's.
  std::string ca{};
};

// The same, over TLS. TREEFALL_TLS or TREEFALL_TLS_CA turns that on for the other too.
bool Init(const Options& options, const Tls& tls);

enum class Level { kDebug = 1, kInfo, kWarning, kError, kFatal };

struct Details {
  Tags tags{};
  // Replaces the key that decides the report's issue.
  std::vector<std::string> fingerprint{};
  Level level = Level::kError;
};

// Reports an exception, by default the one being handled, and returns the report's id. The report
// has left the process by then. It never waits on the network, and returns nothing where nothing
// was recorded: before Init, with no exception, or when the spool has no room.
std::optional<std::string> Capture(const Details& details = {}) noexcept;
std::optional<std::string> Capture(const std::exception& error,
                                   const Details& details = {}) noexcept;
std::optional<std::string> Capture(const std::exception_ptr& error,
                                   const Details& details = {}) noexcept;
// With the frames of the groups that it was taken out of.
std::optional<std::string> Capture(const Member& member, const Details& details = {}) noexcept;

// Waits until the daemon has stored all that this process captured. False if the time passes first,
// and once after a report was dropped or refused.
bool Flush(std::chrono::milliseconds timeout = std::chrono::seconds(2));

// For all later reports of the process.
void SetTag(const std::string& name, const std::string& value);
void RemoveTag(const std::string& name);

// See Options::hang_after.
void Heartbeat();

}  // namespace treefall
#pragma GCC visibility pop
