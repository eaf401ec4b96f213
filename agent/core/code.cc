#include "agent/core/code.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include <algorithm>
#include <bit>

#include "agent/core/fields.h"

namespace treefall::agent {
namespace {

// Returns each run of `before` that masking turned into asterisks in `after`.
std::vector<std::string> MaskedRuns(std::string_view before, std::string_view after) {
  std::vector<std::string> runs;
  for (size_t start = 0, end = 0; start < before.size(); start = end + 1) {
    end = std::min(after.find_first_not_of('*', start), after.size());
    const std::string_view run = before.substr(start, end - start);
    if (run != after.substr(start, end - start)) runs.emplace_back(run);
    end = std::min(after.find('*', end), after.size()) - 1;
  }
  return runs;
}

void WriteAncestor(const Ancestor& ancestor, protozero::pbf_writer& code) {
  protozero::pbf_writer message(code, field::code::kLineage);
  message.add_bytes(field::ancestor::kPath, ancestor.path);
  if (ancestor.text) message.add_bytes(field::ancestor::kText, ancestor.text->hash());
  if (ancestor.source_map) {
    message.add_bytes(field::ancestor::kSourceMap, ancestor.source_map->hash());
  }
  if (ancestor.made_from != 0) message.add_uint32(field::ancestor::kMadeFrom, ancestor.made_from);
}

}  // namespace

Source::Source(std::string text, std::vector<uint32_t> line_ends, Kind kind,
               const SecretNames& names, SecretValues& known)
    : text_(std::move(text)), line_ends_(std::move(line_ends)) {
  if (kind != Kind::kPublic) {
    const std::string original = text_;
    const auto mask = [&](std::string& copy, const SecretNames& rules, SecretValues& learned) {
      if (kind == Kind::kNative) MaskCLiterals(copy, rules, learned);
      maskable_ranges_ = MaskSource(copy, rules, learned);
      if (kind != Kind::kPython) maskable_ranges_ = MaskUnparsedSource(copy, rules);
    };
    SecretValues learned_by_v1;
    mask(text_, names.V1(), learned_by_v1);
    MaskValuesInSource(text_, maskable_ranges_, learned_by_v1);
    MaskValuesInSource(text_, maskable_ranges_, known);

    std::string current = original;
    mask(current, names, known);
    masked_ = MaskedRuns(original, current);
    MaskValuesInSource(current, maskable_ranges_, known);
    for (KeyedStatement& statement : MergeMaskedSources(original, current, text_)) {
      statements_.push_back({std::move(statement)});
    }
  }
  Encode();
}

void Source::Mask(const SecretValues& values) {
  if (MaskValuesInSource(text_, maskable_ranges_, values)) Encode();
}

void Source::KeepKey(int line) {
  const auto found = std::ranges::lower_bound(statements_, line, {}, &Statement::last_line);
  if (found == statements_.end() || found->first_line > line || found->has_failed) return;
  // Equal statements are told apart by their order, so they must stay equal.
  for (Statement& statement : statements_) statement.has_failed |= statement.v1 == found->v1;
}

void Source::MaskOtherStatements() {
  bool changed = false;
  for (Statement& statement : statements_) {
    if (statement.is_current != statement.has_failed) continue;
    statement.is_current = !statement.has_failed;
    const std::string& form = statement.is_current ? statement.current : statement.v1;
    // The other bytes may have been masked since.
    for (size_t at = 0; at < form.size(); ++at) {
      if (statement.v1[at] != statement.current[at]) text_[statement.offset + at] = form[at];
    }
    changed = true;
  }
  if (changed) Encode();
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

std::string EncodeInstructions(std::span<const Instruction> instructions) {
  namespace tag = field::instruction;
  std::string encoded;
  protozero::pbf_writer code(encoded);
  for (const Instruction& instruction : instructions) {
    protozero::pbf_writer message(code, field::code::kInstructions);
    message.add_uint32(tag::kOffset, instruction.offset);
    field::AddBytes(message, tag::kOperation, instruction.operation);
    if (instruction.argument != 0) message.add_uint32(tag::kArgument, instruction.argument);
    for (const std::string& name : instruction.names) message.add_bytes(tag::kNames, name);
    if (instruction.stack_effect != 0) {
      message.add_sint32(tag::kStackEffect, instruction.stack_effect);
    }
    if (instruction.jump_target) message.add_uint32(tag::kJumpTarget, *instruction.jump_target);
  }
  return encoded;
}

Code::Code(CodeFacts facts) : facts_(std::move(facts)) {
  if (facts_.source) sources_.push_back(facts_.source.get());
  for (const Ancestor& ancestor : facts_.lineage) {
    if (ancestor.text && ancestor.text != facts_.source) sources_.push_back(ancestor.text.get());
    if (ancestor.source_map) sources_.push_back(ancestor.source_map.get());
  }
}

Definition& Code::Define() {
  if (number_ != 0 && std::ranges::equal(sources_, hashes_, {}, &Source::hash)) return definition_;
  static uint32_t last_number = 0;
  last_number = last_number % UINT32_MAX + 1;

  std::string payload;
  protozero::pbf_writer message(payload);
  message.add_uint32(field::code::kNumber, last_number);
  const size_t number_bytes = payload.size();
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
  for (const Ancestor& ancestor : facts_.lineage) WriteAncestor(ancestor, message);
  if (facts_.synthetic) {
    message.add_bool(field::code::kSynthetic, true);
  } else if (facts_.v1_in_app == !facts_.in_app) {
    message.add_bool(field::code::kV1InApp, !facts_.in_app);
  }
  payload += facts_.instructions;

  hashes_.clear();
  for (const Source* source : sources_) hashes_.push_back(source->hash());
  number_ = last_number;
  identity_ = StableHash().Add(std::string_view(payload).substr(number_bytes)).value();
  definition_ = {spool::RecordKind::kCode, std::move(payload)};
  return definition_;
}

}  // namespace treefall::agent
