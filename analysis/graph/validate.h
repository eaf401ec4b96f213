// What a sender's report must satisfy before anything else reads it. Each refusal is
// InvalidArgument, in ASCII, names the cause or the limit, and quotes none of the sender's text.
#pragma once

#include <cstddef>
#include <cstdint>

#include "absl/container/flat_hash_map.h"
#include "absl/status/status.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall {

inline constexpr size_t kReportIdBytes = 16;
inline constexpr size_t kSourceHashBytes = 16;
// A text may be this much over its limit, for the mark that says that it was cut.
inline constexpr size_t kCutMarkBytes = 64;
// Report.enclosing counts toward `max_exceptions` but for this many groups, which an agent may send
// on top of its own limit.
inline constexpr size_t kUncountedEnclosing = 1000;

// The defaults are the agent's.
struct Limits {
  size_t max_exceptions = 100'000;
  size_t max_frames = 10'000;  // Of one stack.
  size_t max_message_bytes = size_t{64} << 10;
  size_t max_local_bytes = 256;
  size_t max_source_bytes = size_t{4} << 20;
};

// What each frame of a code is checked by, found once.
struct CodeSummary {
  explicit CodeSummary(const v1::Code& code);

  size_t name_bytes;
  bool has_sound_hashes;
};

struct IndexedCode {
  const v1::Code* code;  // Null for a number that stands twice.
  CodeSummary summary;
};

// A batch's codes.
using CodesByNumber = absl::flat_hash_map<uint32_t, IndexedCode>;
void IndexCode(uint32_t number, const IndexedCode& code, CodesByNumber& codes);

// In a report that passes, every index is in range, every list of raw frames has one length, and
// every raw frame has a code. Cycles among exceptions are allowed.
absl::Status ValidateReport(const v1::Report& report, const CodesByNumber& codes,
                            const Limits& limits);

// Checks its size, its line ends and that it has the hash that it claims.
absl::Status ValidateSource(const v1::Source& source, const Limits& limits);

// What Source.hash must be.
std::string SourceHash(const v1::Source& source);

}  // namespace treefall
