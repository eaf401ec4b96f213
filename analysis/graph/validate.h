// Checks a received report before anything else reads it. Every error is InvalidArgument. Its
// message is ASCII, names the cause or the limit, and quotes none of the sender's text.
#pragma once

#include <cstddef>
#include <cstdint>

#include "absl/container/flat_hash_map.h"
#include "absl/status/status.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall {

inline constexpr size_t kReportIdBytes = 16;
inline constexpr size_t kSourceHashBytes = 16;
// A text may exceed its limit by this much, to leave room for a truncation marker.
inline constexpr size_t kTruncationMarkerBytes = 64;
// This many groups in Report.enclosing do not count toward `max_exceptions`, because an agent may
// send them on top of its own limit.
inline constexpr size_t kUncountedEnclosing = 1000;
inline constexpr int kMaxV1FingerprintParts = 1000;

// The defaults equal the agent's.
struct Limits {
  size_t max_exceptions = 100'000;
  size_t max_frames = 10'000;  // For each stack.
  size_t max_message_bytes = size_t{64} << 10;
  size_t max_local_bytes = 256;
  size_t max_source_bytes = size_t{4} << 20;
};

// What validation needs from a code, computed once instead of for each of its frames.
struct CodeSummary {
  explicit CodeSummary(const v1::Code& code);

  size_t name_bytes;
  bool has_valid_hashes;
};

struct IndexedCode {
  const v1::Code* code;  // Null if the batch uses the number more than once.
  CodeSummary summary;
};

// The codes of a batch.
using CodesByNumber = absl::flat_hash_map<uint32_t, IndexedCode>;
void IndexCode(uint32_t number, const IndexedCode& code, CodesByNumber& codes);

// In a valid report every index is in range, the parallel lists of raw frames have equal lengths,
// and every raw frame has a code. Exceptions may form cycles. The same holds for its `v1_report`,
// which has only a fingerprint, exceptions and stacks, and no raw frames.
absl::Status ValidateReport(const v1::Report& report, const CodesByNumber& codes,
                            const Limits& limits);

// A batch's origin is copied for each of its reports, so each text in it is cut to 1 KiB.
void ShortenOrigin(v1::Origin& origin);

// Checks the source's size, line ends and hash.
absl::Status ValidateSource(const v1::Source& source, const Limits& limits);

// The correct value of Source.hash.
std::string SourceHash(const v1::Source& source);

}  // namespace treefall
