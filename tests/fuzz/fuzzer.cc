// The libFuzzer entry point. The environment variable FUZZ_TARGET selects the target.
#include <algorithm>
#include <cstdint>
#include <cstdlib>

#include "tests/fuzz/targets.h"

extern "C" [[gnu::visibility("default")]] int LLVMFuzzerTestOneInput(const uint8_t* data,
                                                                     size_t size) {
  using treefall::fuzz::Target;
  using treefall::fuzz::Targets;
  static const char* const name = std::getenv("FUZZ_TARGET");
  static const auto target =
      std::ranges::find(Targets(), name != nullptr ? name : "", &Target::name);
  if (target == Targets().end()) std::abort();
  target->RunLimited({reinterpret_cast<const char*>(data), size});
  return 0;
}
