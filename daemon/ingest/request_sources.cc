#include "daemon/ingest/request_sources.h"

#include <spdlog/spdlog.h>

#include "absl/container/flat_hash_set.h"
#include "storage/status_macros.h"

namespace treefall {
namespace {

std::vector<std::string> HashesIn(const v1::IngestRequest& request) {
  absl::flat_hash_set<std::string> hashes;
  const auto add = [&](const std::string& hash) {
    if (hash.size() == kSourceHashBytes) hashes.insert(hash);
  };
  for (const v1::Source& source : request.sources()) add(source.hash());
  for (const v1::Batch& batch : request.batches()) {
    for (const v1::Code& code : batch.codes()) add(code.source());
    for (const v1::Report& report : batch.reports()) {
      for (const v1::Stack& stack : report.stacks()) {
        for (const v1::Frame& frame : stack.frames()) add(frame.source());
      }
    }
  }
  return {hashes.begin(), hashes.end()};
}

}  // namespace

absl::StatusOr<RequestSources> RequestSources::Gather(const v1::IngestRequest& request,
                                                      const Limits& limits, Store& store,
                                                      ProjectCache& cache) {
  RequestSources sources(request.project(), store, cache);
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
  for (const v1::Stack& stack : report.stacks()) {
    for (const uint32_t number : stack.raw().codes()) check(codes.at(number)->source());
    for (const v1::Frame& frame : stack.frames()) check(frame.source());
  }
  return lacks;
}

absl::StatusOr<std::shared_ptr<const StatementIndex>> RequestSources::Statements(
    std::string_view hash) {
  const uint64_t key = IdOfContent(hash);
  if (auto known = cache_.statements.Find(key)) return known;
  const auto keep = [&](const v1::Source& source) {
    StatementIndex statements(source);
    const size_t bytes = statements.bytes();
    return cache_.statements.Keep(key, std::move(statements), bytes);
  };
  const std::string owned(hash);
  if (const auto brought = new_.find(owned); brought != new_.end()) return keep(*brought->second);
  TREEFALL_ASSIGN(const std::vector<v1::Source> stored, store_.GetSources(project_, {owned}));
  if (stored.empty()) return absl::AbortedError("a source left the store during the request");
  return keep(stored.front());
}

}  // namespace treefall
