#include "daemon/service/ingest/request_sources.h"

#include <spdlog/spdlog.h>

#include <cstring>

#include "common/status_macros.h"

namespace treefall {
namespace {

using HashVisitor = absl::FunctionRef<void(const std::string&)>;

void VisitHashes(const v1::Code& code, HashVisitor visit) {
  visit(code.source());
  for (const v1::Ancestor& ancestor : code.lineage()) {
    visit(ancestor.text());
    visit(ancestor.source_map());
  }
}

// Those of its raw frames too, if `codes` is not null.
void VisitHashes(const v1::Report& report, const CodesByNumber* codes, HashVisitor visit) {
  const auto visit_stack = [&](const v1::Stack& stack) {
    for (const v1::Frame& frame : stack.frames()) {
      visit((frame.remapping().has_generated() ? frame.remapping().generated() : frame).source());
    }
    if (codes == nullptr) return;
    for (const uint32_t number : stack.raw().codes()) VisitHashes(*codes->at(number).code, visit);
  };
  std::ranges::for_each(report.stacks(), visit_stack);
  visit_stack(report.trail());
}

}  // namespace

void RequestSources::Note(const std::string& hash) {
  if (hash.size() != kSourceHashBytes) return;
  uint64_t halves[2];
  std::memcpy(halves, hash.data(), kSourceHashBytes);
  if (noted_.emplace(halves[0], halves[1]).second) unasked_.push_back(hash);
}

absl::Status RequestSources::Ask() {
  if (unasked_.empty()) return absl::OkStatus();
  TREEFALL_ASSIGN(const auto missing, store_.MissingSources(project_, std::exchange(unasked_, {})));
  for (const std::string& hash : missing) absent_.emplace(hash, false);
  return absl::OkStatus();
}

absl::StatusOr<RequestSources> RequestSources::Gather(const v1::IngestRequest& request,
                                                      std::span<const BatchCodes> codes,
                                                      const Limits& limits, IngestStore& store) {
  RequestSources sources(request.project(), store);
  for (const v1::Source& source : request.sources()) sources.Note(source.hash());
  for (const BatchCodes& batch : codes) {
    for (const v1::Code* code : batch.naming_sources()) {
      VisitHashes(*code, [&](const std::string& hash) { sources.Note(hash); });
    }
  }
  TREEFALL_TRY(sources.Ask());
  absl::Status refusal;
  for (const v1::Source& source : request.sources()) {
    if (const absl::Status status = ValidateSource(source, limits); !status.ok()) {
      refusal = status;
    } else if (sources.absent_.erase(source.hash()) > 0) {
      sources.new_.emplace(source.hash(), &source);
    }
  }
  if (!refusal.ok()) {
    spdlog::warn("project {}: passed over a source: {}", request.project(),
                 std::string(refusal.message()));
  }
  return sources;
}

std::vector<const v1::Source*> RequestSources::New() const {
  std::vector<const v1::Source*> sources;
  sources.reserve(new_.size());
  for (const auto& [hash, source] : new_) sources.push_back(source);
  return sources;
}

absl::StatusOr<bool> RequestSources::Lacks(const v1::Report& report, const CodesByNumber& codes) {
  VisitHashes(report, nullptr, [this](const std::string& hash) { Note(hash); });
  TREEFALL_TRY(Ask());
  if (absent_.empty()) return false;
  bool lacks = false;
  const auto check = [&](const std::string& hash) {
    const auto found = absent_.find(hash);
    if (found == absent_.end()) return;
    lacks = true;
    if (!std::exchange(found->second, true)) wanted_.push_back(hash);
  };
  VisitHashes(report, &codes, check);
  return lacks;
}

}  // namespace treefall
