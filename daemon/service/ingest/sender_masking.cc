#include "daemon/service/ingest/sender_masking.h"

#include "analysis/intake/masking/excerpt_masking.h"
#include "analysis/intake/masking/masker.h"

namespace treefall {

bool SenderMasking::IsTreefall(const v1::Origin& origin) {
  return origin.agent().starts_with("treefall/") || origin.agent().starts_with("treefall-");
}

void SenderMasking::Mask(const v1::Origin& origin, v1::Report& report) const {
  const bool is_masked = IsTreefall(origin) || IsTreefall(report.origin());
  if (is_masked && !has_extra_) return;
  report.clear_sources();  // Ingest reads only the request's.
  intake::Masker(names_, is_masked ? &built_in_ : nullptr).Mask(report);
}

void SenderMasking::MaskSources(v1::IngestRequest& request) const {
  if (!has_extra_) return;
  for (v1::Source& source : *request.mutable_sources()) {
    // A source map has no source in it, and must stay JSON.
    if (source.text().starts_with('{')) continue;
    // A source does not say what its language is.
    for (const char* language : {"python", "c"}) {
      std::string without = source.text(), with = source.text();
      SecretValues unused;
      intake::MaskExcerpt(without, language, built_in_, unused);
      intake::MaskExcerpt(with, language, names_, unused);
      intake::CopyChanges(without, with, *source.mutable_text());
    }
  }
}

}  // namespace treefall
