#include "daemon/ingest/request_sources.h"

#include <spdlog/spdlog.h>

#include "absl/container/flat_hash_set.h"
#include "storage/status_macros.h"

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
    for (const uint32_t number : stack.raw().codes()) VisitHashes(*codes->at(number), visit);
  };
  std::ranges::for_each(report.stacks(), visit_stack);
  visit_stack(report.trail());
}

std::vector<std::string> HashesIn(const v1::IngestRequest& request) {
  absl::flat_hash_set<std::string> hashes;
  const auto add = [&](const std::string& hash) {
    if (hash.size() == kSourceHashBytes) hashes.insert(hash);
  };
  for (const v1::Source& source : request.sources()) add(source.hash());
  for (const v1::Batch& batch : request.batches()) {
    for (const v1::Code& code : batch.codes()) VisitHashes(code, add);
    for (const v1::Report& report : batch.reports()) VisitHashes(report, nullptr, add);
  }
  return {hashes.begin(), hashes.end()};
}

}  // namespace

absl::StatusOr<RequestSources> RequestSources::Gather(const v1::IngestRequest& request,
                                                      const Limits& limits, Store& store) {
  RequestSources sources;
  if (const std::vector<std::string> hashes = HashesIn(request); !hashes.empty()) {
    TREEFALL_ASSIGN(const auto missing, store.MissingSources(request.project(), hashes));
    for (const std::string& hash : missing) sources.absent_.emplace(hash, false);
  }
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

bool RequestSources::Lacks(const v1::Report& report, const CodesByNumber& codes) {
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
