// treefall-courier SPOOL SERVER PROJECT, with TREEFALL_TOKEN, TREEFALL_TLS and TREEFALL_TLS_CA.
// treefall-monitor starts it.
#include <malloc.h>
#include <pthread.h>
#include <spdlog/sinks/rotating_file_sink.h>
#include <spdlog/spdlog.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "agent/courier/courier.h"
#include "agent/spool/system.h"

namespace {

std::string Variable(const char* name) {
  const char* value = std::getenv(name);
  return value != nullptr ? value : "";
}

void LogInto(const std::string& folder) try {
  constexpr size_t kLogBytes = size_t{64} << 10;
  spdlog::set_default_logger(
      spdlog::rotating_logger_st("courier", folder + "/courier.log", kLogBytes, 1));
  spdlog::flush_on(spdlog::level::info);
} catch (const spdlog::spdlog_ex&) {
  spdlog::set_level(spdlog::level::off);  // On a full disk, delivery matters more than the log.
}

// The courier inherits resource limits that were meant for the application. gRPC hangs if it cannot
// start a thread, and a hung courier locks every other out of the spool. So this reduces the
// courier's needs, and returns whether enough memory is left.
bool EnsureMemory() {
  treefall::spool::RaiseSoftLimits();
  mallopt(M_ARENA_MAX, 1);  // Each arena would reserve 64 MiB.
  pthread_attr_t threads;
  pthread_attr_init(&threads);
  pthread_attr_setstacksize(&threads, size_t{512} << 10);
  pthread_setattr_default_np(&threads);
  constexpr size_t kNeeded = size_t{24} << 20;
  void* block = mmap(nullptr, kNeeded, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  return block != MAP_FAILED && munmap(block, kNeeded) == 0;
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 4) {
    std::fputs("usage: treefall-courier SPOOL SERVER PROJECT (agents start it)\n", stderr);
    return 2;
  }
  const std::optional<treefall::spool::Control> control = treefall::spool::Control::Open(argv[1]);
  if (!control) {
    std::fprintf(stderr, "treefall-courier: cannot open %s: %s\n", argv[1], std::strerror(errno));
    return 1;
  }
  std::signal(SIGXFSZ, SIG_IGN);  // The host's limit on file size holds for the log too.
  umask(077);
  LogInto(argv[1]);
  if (!EnsureMemory()) {
    constexpr char kCause[] = "the limit on memory leaves the courier no room to send";
    spdlog::error("{}; the reports wait for the next run", kCause);
    control->GiveUp(kCause);
    return 1;
  }
  const treefall::spool::Destination destination{argv[2], argv[3], Variable("TREEFALL_TOKEN"),
                                                 treefall::spool::IsOn(Variable("TREEFALL_TLS")),
                                                 Variable("TREEFALL_TLS_CA")};
  const auto uplink = treefall::courier::Uplink::To(destination);
  treefall::courier::Courier(*control, destination, *uplink).Run();
  std::_Exit(0);  // The next courier need not wait for gRPC's threads.
}
