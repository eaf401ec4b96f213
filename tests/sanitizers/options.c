// Each finding goes to a file whose name starts with FINDINGS, and any such file fails the run.

const char* __asan_default_options(void) { return "log_path=" FINDINGS; }

// Debian's c-ares leaks the name each time that it resolves "localhost".
const char* __lsan_default_suppressions(void) { return "leak:libcares.so"; }
const char* __lsan_default_options(void) { return "print_suppressions=0"; }

const char* __ubsan_default_options(void) { return "print_stacktrace=1:log_path=" FINDINGS; }

// Debian's gRPC and Abseil are not instrumented, so their own accesses would look unordered.
const char* __tsan_default_options(void) {
  return "ignore_noninstrumented_modules=1:log_path=" FINDINGS;
}
