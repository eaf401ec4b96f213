#include "agent/core/code.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include <bit>

#include "agent/core/fields.h"
#include "agent/core/source_masking.h"

namespace treefall::agent {

Source::Source(std::string text, std::vector<uint32_t> line_ends, bool may_hold_secrets,
               const SecretNames& names, SecretValues& known)
    : text_(std::move(text)), line_ends_(std::move(line_ends)) {
  if (may_hold_secrets) {
    prose_ = MaskSource(text_, names, known);
    MaskValuesInSource(text_, prose_, known);
  }
  Encode();
}

void Source::Mask(const SecretValues& values) {
  if (MaskValuesInSource(text_, prose_, values)) Encode();
}

void Source::Encode() {
  static_assert(std::endian::native == std::endian::little);
  const uint64_t seed =
      line_ends_.empty() ? 0 : XXH3_64bits(line_ends_.data(), sizeof(uint32_t) * line_ends_.size());
  XXH128_canonical_t hash;
  XXH128_canonicalFromHash(&hash, XXH3_128bits_withSeed(text_.data(), text_.size(), seed));
  hash_.assign(std::begin(hash.digest), std::end(hash.digest));

  std::string payload;
  protozero::pbf_writer message(payload);
  message.add_bytes(field::source::kHash, hash_);
  message.add_bytes(field::source::kText, text_);
  message.add_packed_uint32(field::source::kLineEnds, line_ends_.begin(), line_ends_.end());
  definition_ = {spool::RecordKind::kSource, std::move(payload)};
}

Definition& Code::Define() {
  if (number_ != 0 && (!facts_.source || facts_.source->hash() == source_hash_)) return definition_;
  static uint32_t last_number = 0;
  last_number = last_number % UINT32_MAX + 1;

  std::string payload;
  protozero::pbf_writer message(payload);
  message.add_uint32(field::code::kNumber, last_number);
  field::AddBytes(message, field::code::kFile, facts_.file);
  field::AddBytes(message, field::code::kFunction, facts_.function);
  field::AddBytes(message, field::code::kQualifiedName, facts_.qualified_name);
  field::AddBytes(message, field::code::kModule, facts_.module);
  if (facts_.in_app) message.add_bool(field::code::kInApp, true);
  {
    protozero::pbf_writer lines(message, field::code::kLines);
    lines.add_enum(field::line_table::kFormat, facts_.table_format);
    lines.add_sint32(field::line_table::kFirstLine, facts_.first_line);
    field::AddBytes(lines, field::line_table::kTable, facts_.table);
    lines.add_packed_sint32(field::line_table::kPositions, facts_.positions.begin(),
                            facts_.positions.end());
  }
  if (facts_.source) message.add_bytes(field::code::kSource, facts_.source->hash());
  if (facts_.source_state != 0) message.add_enum(field::code::kSourceState, facts_.source_state);
  if (facts_.omit_columns) message.add_bool(field::code::kOmitColumns, true);

  if (facts_.source) source_hash_ = facts_.source->hash();
  number_ = last_number;
  definition_ = {spool::RecordKind::kCode, std::move(payload)};
  return definition_;
}

}  // namespace treefall::agent
