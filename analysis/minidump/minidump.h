// Parses the minidumps that Breakpad, Crashpad and minidump-writer write on Linux.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"

namespace treefall {

// Its views point into the bytes that were parsed.
struct Minidump {
  static constexpr std::string_view kMagic = "MDMP";

  struct Module {
    uint64_t start = 0;
    uint64_t size = 0;
    std::string path;  // From Crashpad, a library has only its soname.
    // Older writers keep only 16 bytes of it. For a file that has none, Breakpad gives a hash
    // of the code, and Crashpad nothing.
    std::string_view build_id;
  };
  struct Thread {
    uint32_t id = 0;
    std::string name;
    // The registers, laid out for `processor`. In the thread that crashed, those at the fault.
    std::string_view context;
  };
  struct Region {
    uint64_t start = 0;
    std::string_view bytes;
  };
  struct Signal {
    uint32_t thread = 0;
    int number = 0;  // Not a signal's number if the program asked for the dump.
    int code = 0;
    uint64_t address = 0;
    uint32_t sender = 0;  // Meaningful only if `code` says that a process sent the signal.
  };

  // Parses as much as a truncated file has. Fails with InvalidArgument if `bytes` are no minidump
  // or not from Linux, and with DataLoss if they have no thread.
  static absl::StatusOr<Minidump> Parse(std::string_view bytes);

  uint16_t processor = 0;  // 9 is x86-64, and 12 is arm64.
  int64_t time_unix_seconds = 0;
  uint32_t pid = 0;
  std::vector<Module> modules;  // The executable is first.
  std::vector<Thread> threads;
  std::vector<Region> stacks;
  std::vector<Region> memory;  // It may include the stacks.
  std::optional<Signal> signal;
  std::string_view maps;  // The text of /proc/PID/maps. Crashpad leaves it out.
  bool is_truncated = false;
};

}  // namespace treefall
