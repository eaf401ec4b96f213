#include "analysis/intake/masking/v1_masking.h"

#include <algorithm>
#include <utility>

#include "absl/container/flat_hash_set.h"
#include "analysis/graph/validate.h"
#include "analysis/grouping/issue_key.h"
#include "analysis/grouping/key_frame.h"
#include "analysis/grouping/key_parts.h"
#include "analysis/grouping/v1_hashes.h"
#include "common/masking/source_masking.h"
#include "common/masking/text_masking.h"

namespace treefall::intake {
namespace {

void MaskPythonSourceV1(v1::Source& source) {
  SecretValues unused;
  MaskSource(*source.mutable_text(), SecretNames().V1(), unused);
}

class OneSource : public KeySources {
 public:
  explicit OneSource(const v1::Source& source) : index_(source) {}
  const StatementIndex* Statements(std::string_view /*hash*/) override { return &index_; }
  const ParsedSource* Parsed(std::string_view /*hash*/, Syntax /*syntax*/) override {
    return nullptr;
  }

 private:
  const StatementIndex index_;
};

}  // namespace

std::string MaskedTextV1(std::string_view text) {
  std::vector<ByteRange> found;
  FindSecretShapes(text, TextKind::kValue, SecretNames().V1(), found);
  std::ranges::sort(found, {}, &ByteRange::start);
  std::string masked;
  size_t done = 0;
  for (const auto& [start, end] : found) {
    if (start >= done) masked.append(text.substr(done, start - done)) += kMasked;
    done = std::max(done, end);
  }
  return masked.append(text.substr(done));
}

v1::Report MaskedAsInV1(v1::Report report) {
  for (v1::Exception& exception : *report.mutable_exceptions()) {
    // A syntax error's place was appended after masking.
    std::string& message = *exception.mutable_message();
    const size_t size =
        exception.has_syntax_error() ? exception.syntax_error().msg().size() : message.size();
    message.replace(0, size, MaskedTextV1(message.substr(0, size)));
  }
  auto frames = FramesBySource(report);
  for (v1::Source& source : *report.mutable_sources()) {
    const std::vector<v1::Frame*>& users = frames[source.hash()];
    MaskPythonSourceV1(source);
    source.set_hash(SourceHash(source));
    for (v1::Frame* frame : users) frame->set_source(source.hash());
  }
  return report;
}

void KeepV1Fingerprint(google::protobuf::RepeatedPtrField<std::string> old, bool may_be_secret,
                       v1::Report& report) {
  if (report.v1_report().exceptions().empty()) report.clear_v1_report();
  if (!report.has_v1_report() && std::ranges::equal(old, report.fingerprint())) return;
  const absl::flat_hash_set<std::string> harmless(report.fingerprint().begin(),
                                                  report.fingerprint().end());
  for (std::string& part : old) {
    if (may_be_secret && part != kDefaultFingerprint && !harmless.contains(part) &&
        !DecodeV1Hash(part))
      part = EncodeV1Hash(KeyHash::OfPart(part));
  }
  *report.mutable_v1_report()->mutable_fingerprint() = std::move(old);
}

void KeepV1Statements(const v1::Source& original, const v1::Source& masked,
                      std::span<v1::Frame* const> frames) {
  if (frames.empty()) return;
  v1::Source old = original;
  if (frames[0]->language() == "python") MaskPythonSourceV1(old);
  if (old.text() == masked.text()) return;
  OneSource sources(old);
  const FrameReader reader({.is_version_1 = true}, sources);
  for (v1::Frame* frame : frames) {
    KeyFrame key_frame;
    reader.AddStatement(*frame, "", key_frame);
    if (key_frame.statement) frame->set_v1_function(EncodeV1Hash(key_frame.statement->hash));
  }
}

absl::flat_hash_map<std::string, std::vector<v1::Frame*>> FramesBySource(v1::Report& report) {
  absl::flat_hash_map<std::string, std::vector<v1::Frame*>> frames;
  const auto add = [&](v1::Report& owner) {
    for (v1::Stack& stack : *owner.mutable_stacks()) {
      for (v1::Frame& frame : *stack.mutable_frames()) {
        if (!frame.source().empty()) frames[frame.source()].push_back(&frame);
      }
    }
  };
  add(report);
  if (report.has_v1_report()) add(*report.mutable_v1_report());
  return frames;
}

}  // namespace treefall::intake
