// The release with version 1 of the issue keys masked less, and made the ids of issues and of
// imported reports from what was left. These functions keep those ids. Their rules are frozen.
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "treefall/v1/report.pb.h"

namespace treefall::intake {

std::string MaskedTextV1(std::string_view text);

// Masks the messages and sources of a printed traceback as version 1 did.
v1::Report MaskedAsInV1(v1::Report report);

// Records `old` as version 1's fingerprint of a masked report, unless that needs no `v1_report`. If
// `may_be_secret`, each part that the report's own fingerprint lacks is replaced by its hash.
void KeepV1Fingerprint(google::protobuf::RepeatedPtrField<std::string> old, bool may_be_secret,
                       v1::Report& report);

// Gives each frame of a source the hash of the statement that version 1 saw, if it saw another text
// than `masked`.
void KeepV1Statements(const v1::Source& original, const v1::Source& masked,
                      std::span<v1::Frame* const> frames);

// Returns the frames that have a source, those of `v1_report` too, by the source's hash.
absl::flat_hash_map<std::string, std::vector<v1::Frame*>> FramesBySource(v1::Report& report);

}  // namespace treefall::intake
