// Turns drafts into spooled reports. This part of an agent is the same for every language.
#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "agent/core/draft.h"
#include "agent/core/encoder.h"
#include "agent/core/outbox.h"
#include "agent/core/settings.h"

namespace treefall::agent {

// Adds the value of an environment variable, given as "NAME=VALUE", to `rules` if it is secret.
void LearnVariable(std::string_view variable, TextRules& rules);

// Stamps a report that the calling thread makes now. `count` separates reports of the same instant.
Stamp NewStamp(pid_t pid, uint64_t count);

// Returns the id as 32 hexadecimal digits.
std::string ReportIdToHex(const ReportId& id);

struct Submission {
  bool is_recorded = false;    // The report was kept, or counted as a repeat.
  std::optional<ReportId> id;  // Set only if it was kept.
};

// Not thread-safe, like Outbox.
class Reporter {
 public:
  // May be called again. Also starts delivery of what an earlier run left in the spool.
  void Configure(const Settings& settings);

  // Returns once the report is in the spool, or has been counted or dropped.
  Submission Submit(Draft& draft);

  TextRules& rules() { return rules_; }
  Outbox& outbox() { return outbox_; }

 private:
  TextRules rules_;
  Outbox outbox_;
  Definition origin_{spool::RecordKind::kOrigin};
  uint64_t origin_hash_ = 0;
  std::vector<uint64_t> stack_hashes_;
  pid_t sequence_pid_ = 0;  // The process that `sequence_` belongs to.
  uint64_t sequence_ = 0;
  std::vector<Definition*> definitions_;
  std::string encoded_;
};

}  // namespace treefall::agent
