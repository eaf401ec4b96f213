// Crashes under the failure handler of Abseil or of glog, as the first argument says.
#include <absl/debugging/failure_signal_handler.h>
#include <absl/debugging/symbolize.h>

#include <string_view>
#include <thread>

// Declared here so that the linter does not need glog's headers.
namespace google {
void InstallFailureSignalHandler();
}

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
