// Encodes drafts as treefall.v1 messages, without libprotobuf. Secrets are masked here.
#pragma once

#include <array>
#include <cstdint>
#include <string>

#include "agent/core/draft.h"
#include "common/masking/secrets.h"
#include "common/masking/text_masking.h"

namespace treefall::agent {

using ReportId = std::array<unsigned char, 16>;

// The fields of a report that come from the process rather than from the draft.
struct Stamp {
  ReportId id;
  int64_t time_unix_nanos;
  uint32_t pid;
  uint64_t thread;
};

// The limits and masking rules that apply to all text from the program.
struct TextRules {
  Limits limits;
  SecretNames names;
  SecretValues known;  // The secrets found in the process's environment and sources.
};

// Replaces `out` with the draft, encoded as a treefall.v1.Report. Text is masked first and then
// truncated to the limits. Code::Define must have been called for each of the draft's codes.
void EncodeReport(Draft& draft, const Stamp& stamp, const TextRules& rules, std::string& out);

// Masks and truncates one text as EncodeReport would. A truncation is counted in `draft`.
std::string SanitizeText(std::string_view text, Limit limit, const TextRules& rules, Draft& draft);

// The fields of treefall.v1.Origin.
struct Origin {
  std::string host, release, environment, runtime_name, runtime_version, agent;
};

std::string EncodeOrigin(const Origin& origin);

}  // namespace treefall::agent
