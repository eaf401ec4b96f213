// Masks what arrives as treefall.v1 messages. Treefall's own senders have applied the built-in
// rules, with exceptions of their own, so only the daemon's extra names apply to their reports. Any
// other sender's reports are masked in full.
#pragma once

#include <string>
#include <vector>

#include "common/masking/secrets.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall {

class SenderMasking {
 public:
  SenderMasking(const std::vector<std::string>& secrets,
                const std::vector<std::string>& not_secrets)
      : names_(secrets, not_secrets), built_in_({}, not_secrets), has_extra_(!secrets.empty()) {}

  // Whether the reports of a batch with this origin may need masking. Their locals must then be
  // parsed.
  bool AppliesTo(const v1::Origin& origin) const { return has_extra_ || !IsTreefall(origin); }

  // Call it only if AppliesTo(origin), and with a valid report.
  void Mask(const v1::Origin& origin, v1::Report& report) const;

  // Applies the extra names to sources that have been validated. Each keeps its size, and the hash
  // by which its sender knows it.
  void MaskSources(v1::IngestRequest& request) const;

 private:
  static bool IsTreefall(const v1::Origin& origin);

  const SecretNames names_, built_in_;
  const bool has_extra_;
};

}  // namespace treefall
