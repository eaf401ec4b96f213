// Crashes under the failure handler of Abseil or of glog, as the first argument says.
#include <absl/debugging/failure_signal_handler.h>
#include <absl/debugging/symbolize.h>
#include <glog/logging.h>

#include <string_view>
#include <thread>

volatile int* volatile g_nowhere;

extern "C" [[gnu::noinline]] void lookup() { *g_nowhere = 1; }

int main(int, char** argv) {
  if (std::string_view(argv[1]) == "glog") {
    google::InstallFailureSignalHandler();
  } else {
    absl::InitializeSymbolizer(argv[0]);
    absl::InstallFailureSignalHandler({});
  }
  std::thread(lookup).join();
}
