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

// If the variable, "NAME=VALUE", holds a secret, the rules then know it.
void LearnVariable(std::string_view variable, TextRules& rules);

// For a report that the calling thread makes now. `count` tells apart those of one instant.
Stamp NewStamp(pid_t pid, uint64_t count);

// Its 32 digits.
std::string HexOf(const ReportId& id);

// Turns drafts into spooled reports: the part of an agent that no language changes. Callers take
// turns, as with Outbox.
class Reporter {
 public:
  // May be called again. Sends what an earlier run left in the spool.
  void Configure(const Settings& settings);

  // Once it returns an id, the report has left the process. Nothing if it was dropped.
  std::optional<ReportId> Submit(Draft& draft);

  TextRules& rules() { return rules_; }
  Outbox& outbox() { return outbox_; }

 private:
  Stamp NextStamp();

  TextRules rules_;
  Outbox outbox_;
  Definition origin_{spool::RecordKind::kOrigin};
  pid_t ids_of_ = 0;  // The process that `sequence_` belongs to.
  uint64_t sequence_ = 0;
  std::vector<Definition*> definitions_;
  std::string encoded_;
};

}  // namespace treefall::agent
