#include "agent/core/reporter.h"

#include <endian.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <utility>

#include "agent/core/code.h"
#include "common/clock.h"
#include "common/masking/card_numbers.h"
#include "common/masking/echoed_input.h"

namespace treefall::agent {
namespace {

uint64_t ThreadId(pid_t process) {
  thread_local pid_t cached_pid = 0;
  thread_local pid_t thread = 0;
  if (std::exchange(cached_pid, process) != process) thread = gettid();
  return thread;
}

// A library that cuts a long value quotes only its two ends.
bool HasSecretEnds(std::string_view value, const SecretValues& secrets) {
  std::vector<ByteRange> found;
  secrets.Find(value, found);
  return found.size() > 1 && found.front().start == 0 && found.back().end == value.size();
}

// Finds the secrets that their names alone do not reveal, so that they are masked everywhere.
void LearnSecrets(const SecretNames& names, Draft& draft) {
  std::vector<ByteRange> echoed;
  for (const DraftException& exception : draft.exceptions) {
    FindEchoedInput(draft.View(exception.message), names, echoed, &draft.secrets);
  }
  for (DraftPair& pair : draft.pairs) {
    const std::string_view name = draft.View(pair.name), value = Unquoted(draft.View(pair.value));
    if (value.size() >= kMinCardDigits && CardNumberLength(value) == value.size()) {
      pair.value.plain = names.ExplainsValue(name) && !draft.secrets.Contains(value);
    } else if ((LooksRandom(value) && names.Match(name, value)) ||
               (!echoed.empty() && HasSecretEnds(value, draft.secrets))) {
      draft.secrets.Add(value);
      pair.value = draft.Add(kMasked);
    }
  }
}

void MaskSources(const Draft& draft) {
  // The lines of generated code are not those of the source that its key is made of.
  const auto source_of = [](const Code& code) {
    return code.facts().lineage.empty() ? code.facts().source.get() : nullptr;
  };
  for (const DraftStack& stack : draft.stacks) {
    for (const DraftFrame& frame :
         std::span(draft.frames).subspan(stack.frames.start, stack.frames.size)) {
      if (Source* source = source_of(*frame.code)) source->KeepKey(frame.line);
    }
  }
  for (const std::shared_ptr<Code>& code : draft.codes) {
    if (Source* source = source_of(*code)) source->MaskOtherStatements();
  }
  if (draft.secrets.empty()) return;
  std::vector<Source*> sources;
  for (const std::shared_ptr<Code>& code : draft.codes) {
    if (!code->facts().in_app) continue;
    sources.insert(sources.end(), code->sources().begin(), code->sources().end());
  }
  std::ranges::sort(sources);
  sources.erase(std::unique(sources.begin(), sources.end()), sources.end());
  for (Source* source : sources) source->Mask(draft.secrets);
}

void HashStacks(const Draft& draft, std::vector<uint64_t>& hashes) {
  hashes.clear();
  for (const DraftStack& stack : draft.stacks) {
    StableHash hash;
    hash.Add(uint64_t{stack.omitted} << 32 | stack.omitted_at);
    for (const DraftFrame& frame :
         std::span(draft.frames).subspan(stack.frames.start, stack.frames.size)) {
      const uint64_t place =
          uint64_t{static_cast<uint32_t>(frame.line)} << 32 | static_cast<uint32_t>(frame.offset);
      hash.Add(frame.code->identity() + frame.repeats).Add(place);
    }
    hashes.push_back(hash.value());
  }
}

}  // namespace

void LearnVariable(std::string_view variable, TextRules& rules) {
  rules.known.AddVariable(variable, rules.names);
}

// An id is the time in nanoseconds followed by the count, both big-endian. Ids from many hosts
// therefore arrive nearly in order, which keeps the daemon's index writes close together.
Stamp NewStamp(pid_t pid, uint64_t count) {
  const int64_t now = NowUnixNanos();
  Stamp stamp{.time_unix_nanos = now, .pid = static_cast<uint32_t>(pid), .thread = ThreadId(pid)};
  const uint64_t halves[] = {htobe64(now), htobe64(count)};
  std::memcpy(stamp.id.data(), halves, sizeof halves);
  return stamp;
}

std::string ReportIdToHex(const ReportId& id) {
  return spool::HexBytes({reinterpret_cast<const char*>(id.data()), id.size()});
}

void Reporter::Configure(const Settings& settings) {
  rules_.limits = settings.limits;
  rules_.names = SecretNames(settings.secret_names, settings.not_secret_names);
  rules_.known.Add(settings.delivery.destination.token);
  for (char** entry = environ; entry != nullptr && *entry != nullptr; ++entry) {
    rules_.known.AddVariable(*entry, rules_.names);
  }
  origin_ = {spool::RecordKind::kOrigin, EncodeOrigin(settings.origin)};
  origin_hash_ = StableHash().Add(origin_.payload).value();
  outbox_.Configure(settings.delivery);
}

Submission Reporter::Submit(Draft& draft) {
  LearnSecrets(rules_.names, draft);
  MaskSources(draft);
  definitions_.assign({&origin_});
  for (const std::shared_ptr<Code>& code : draft.codes) {
    for (Source* source : code->sources()) definitions_.push_back(&source->definition());
    definitions_.push_back(&code->Define());
  }

  outbox_.Refresh();
  const pid_t pid = outbox_.pid();
  if (std::exchange(sequence_pid_, pid) != pid) sequence_ = spool::Random64();
  const Stamp stamp = NewStamp(pid, ++sequence_);
  EncodeReport(draft, stamp, rules_, encoded_);
  HashStacks(draft, stack_hashes_);
  const Outcome outcome =
      outbox_.Append({definitions_, encoded_, Failure(encoded_, origin_hash_, stack_hashes_)});
  if (constexpr size_t kMaxRetainedBytes = size_t{256} << 10; encoded_.size() > kMaxRetainedBytes) {
    std::string().swap(encoded_);
    definitions_ = {};
    stack_hashes_ = {};
  }
  return {.is_recorded = outcome != Outcome::kDropped,
          .id = outcome == Outcome::kKept ? std::optional(stamp.id) : std::nullopt};
}

}  // namespace treefall::agent
