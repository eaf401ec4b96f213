#pragma once

#include <array>
#include <cstdint>
#include <string>

#include "agent/core/draft.h"
#include "common/masking/secrets.h"
#include "common/masking/text_masking.h"

namespace treefall::agent {

using ReportId = std::array<unsigned char, 16>;

// What the process knows of a report, beside its draft.
struct Stamp {
  ReportId id;
  int64_t time_unix_nanos;
  uint32_t pid;
  uint64_t thread;
};

// The rules that all text from the program passes through.
struct TextRules {
  Limits limits;
  SecretNames names;
  SecretValues known;  // Secrets of the whole process: its environment's and its sources'.
};

// Replaces `out` with the draft as a treefall.v1.Report, its secrets masked and then its text cut
// to the limits. Its codes must be defined.
void EncodeReport(Draft& draft, const Stamp& stamp, const TextRules& rules, std::string& out);

// One text, as EncodeReport would write it. The draft counts a cut.
std::string ShownText(std::string_view text, Limit limit, const TextRules& rules, Draft& draft);

// The fields of treefall.v1.Origin.
struct Origin {
  std::string host, release, environment, runtime_name, runtime_version, agent;
};

std::string EncodeOrigin(const Origin& origin);

}  // namespace treefall::agent
