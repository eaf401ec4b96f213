// Keeps the message that a runtime prints before it ends the process, such as a Rust panic's. Such
// a runtime stores the text nowhere, so it is copied as it is written to standard error.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>

namespace treefall::agent {

// A write that contains one of these starts a message.
inline constexpr std::string_view kPanicMarker = "panicked at ";
inline constexpr std::string_view kPythonMarker = "Fatal Python error: ";
inline constexpr std::string_view kCheckMarker = "Check failed: ";
// The same for what a sanitizer prints.
inline constexpr std::string_view kSanitizerMarker = "Sanitizer: ";
inline constexpr std::string_view kUndefinedMarker = "runtime error: ";

// The mechanisms of the reports that are made here.
inline constexpr char kSanitizerMechanism[] = "sanitizer";
inline constexpr char kPanicMechanism[] = "panic";

struct PrintedMessage {
  uint64_t thread_pointer;
  uint64_t size;
  char text[1024];  // The write with the marker, and the thread's later writes.
  // For a panic: return addresses, innermost first, and then zeros.
  void* stack[128];
};

// The inspector finds this struct by its first word, in the data of Treefall's libraries.
struct LastWords {
  static constexpr uint64_t kMagic = 0x7466'6c61'7374'0001;

  uint64_t magic = kMagic;
  uint64_t count = 0;  // The newest message is at `(count - 1) % 2`.
  PrintedMessage messages[2] = {};
};

// Call this after bytes were written to standard error. Async-signal-safe.
void NoteStandardError(const void* bytes, size_t size);

// Call this with each text that a sanitizer prints. It reports the calling thread for a finding.
void NoteSanitizerOutput(const char* text);

// Starts to report sanitizers' findings, and the panic with which a Rust program exits.
void WatchRuntimes();

}  // namespace treefall::agent
