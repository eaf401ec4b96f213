#include "analysis/intake/masking/masker.h"

#include <algorithm>
#include <utility>

#include "analysis/graph/validate.h"
#include "analysis/intake/masking/excerpt_masking.h"
#include "analysis/intake/masking/named_values.h"
#include "analysis/intake/masking/v1_masking.h"
#include "common/masking/card_numbers.h"
#include "common/masking/echoed_input.h"
#include "common/masking/scanning.h"
#include "common/masking/source_masking.h"
#include "common/masking/text_masking.h"
#include "common/text/ascii.h"
#include "common/text/word_list.h"

namespace treefall::intake {
namespace {

constexpr size_t kMaxRememberedBytes = 8192;
// The last parts of the names whose values are a command line, or a URL's query without its "?".
constexpr std::string_view kCommandNames =
    "command_line command_args command cmd cmdline argv args subprocess";
constexpr std::string_view kQueryNames = "query_string query fragment QUERY_STRING";

bool IsNeverSecret(std::string_view value) {
  return value.empty() || value == kMasked ||
         (value.size() <= 5 && IsListed("None True False null true false", value));
}

// Nothing says which of a statement's numbered parameters is a password.
bool IsSqlParameter(std::string_view name) {
  constexpr std::string_view kPrefix = "db.query.parameter.";
  return name == "db.params" || name == "db.statement.parameters" ||
         (name.starts_with(kPrefix) && SkipWhile(name, kPrefix.size(), IsDigit) == name.size());
}

std::string_view PartOf(std::string_view text, ByteRange range) {
  return text.substr(range.start, range.end - range.start);
}

}  // namespace

void Masker::Mask(v1::Report& report, const AddFingerprint& add_fingerprint) {
  auto v1_fingerprint = (report.has_v1_report() ? report.v1_report() : report).fingerprint();
  for (v1::Exception& exception : *report.mutable_exceptions()) AddException(exception);
  for (v1::Exception& group : *report.mutable_enclosing()) AddException(group);
  const auto add_thread_or_task = [this](auto& each) {
    AddText(*each.mutable_name());
    AddLocals(*each.mutable_locals());
    if (!each.has_waits_for()) return;
    AddText(*each.mutable_waits_for()->mutable_kind());
    AddText(*each.mutable_waits_for()->mutable_name());
  };
  std::ranges::for_each(*report.mutable_threads(), add_thread_or_task);
  std::ranges::for_each(*report.mutable_tasks(), add_thread_or_task);
  if (report.has_cpu()) {
    AddText(*report.mutable_cpu()->mutable_instruction());
    AddText(*report.mutable_cpu()->mutable_null_pointer());
  }
  for (v1::Breadcrumb& crumb : *report.mutable_breadcrumbs()) {
    crumb.category() == "subprocess" ? AddValue(crumb.category(), *crumb.mutable_message())
                                     : AddText(*crumb.mutable_message());
    AddText(*crumb.mutable_category());
    AddPairs(*crumb.mutable_data());
  }
  AddPairs(*report.mutable_tags());
  AddPairs(*report.mutable_details());
  for (std::string& part : *report.mutable_fingerprint()) AddText(part);
  for (std::string& gap : *report.mutable_gaps()) AddText(gap);
  AddText(*report.mutable_transaction());
  AddText(*report.mutable_trail_off());
  MaskSources(report);
  MaskNames(report);
  for (auto& [text, secrets] : std::exchange(pending_, {})) {
    FindValues(*text, secrets);
    Replace(secrets, *text);
  }
  if (add_fingerprint) add_fingerprint(report);
  KeepV1Fingerprint(std::move(v1_fingerprint), has_masked_, report);
}

void Masker::Learn(std::string_view name, std::string_view value) {
  if (names_.Match(name, value)) Remember(value, kSurelySecret);
  FindInValue(name, value);
}

std::string Masker::Masked(std::string_view text) {
  std::vector<ByteRange> secrets = FindShapes(text);
  FindValues(text, secrets);
  std::string masked(text);
  Replace(secrets, masked);
  return masked;
}

void Masker::AddException(v1::Exception& exception) {
  std::vector<std::string*> lines{exception.mutable_message()};
  for (std::string& note : *exception.mutable_notes()) lines.push_back(&note);
  AddLines(lines);
  AddText(*exception.mutable_stack_text());
  AddText(*exception.mutable_suggestion());
  AddLocals(*exception.mutable_locals());
  for (v1::Crossing& crossing : *exception.mutable_crossings()) AddText(*crossing.mutable_name());
  if (exception.has_syntax_error()) AddText(*exception.mutable_syntax_error()->mutable_msg());
}

void Masker::AddLocals(google::protobuf::RepeatedPtrField<v1::Locals>& all) {
  for (v1::Locals& locals : all) AddPairs(*locals.mutable_variables());
}

void Masker::AddPairs(google::protobuf::RepeatedPtrField<v1::Pair>& pairs) {
  for (v1::Pair& pair : pairs) {
    AddValue(pair.name(), *pair.mutable_value());
    MaskName(*pair.mutable_name());
  }
}

void Masker::AddValue(std::string_view name, std::string& value) {
  if (!IsNeverSecret(value)) pending_.push_back({&value, FindInValue(name, value)});
}

void Masker::AddText(std::string& text) {
  if (!text.empty()) pending_.push_back({&text, FindShapes(text)});
}

// The later lines of a message in a log become notes, and a secret such as a private key spans
// them.
void Masker::AddLines(std::span<std::string* const> lines) {
  if (lines.size() == 1) return AddText(*lines[0]);
  std::string whole;
  for (const std::string* line : lines) whole.append(*line) += '\n';
  std::vector<ByteRange> secrets = FindShapes(whole);
  std::ranges::sort(secrets, {}, &ByteRange::start);
  auto next = secrets.begin();
  size_t start = 0, masked_until = 0;
  for (std::string* line : lines) {
    const size_t end = start + line->size();
    std::vector<ByteRange>& own = pending_.emplace_back(Pending{line, {}}).secrets;
    if (masked_until > start) own.push_back({0, masked_until - start});
    for (; next != secrets.end() && next->start <= end; ++next) {
      own.push_back({next->start - start, next->end - start});
      masked_until = std::max(masked_until, next->end);
    }
    start = end + 1;
  }
}

// Issues, uploads and releases are found by these names, so a value that is known to be secret is
// not masked in them: a password may be "postgres".
void Masker::MaskNames(v1::Report& report) {
  const auto mask_stack = [&](v1::Stack& stack) {
    for (v1::Frame& frame : *stack.mutable_frames()) {
      for (std::string* name : {frame.mutable_file(), frame.mutable_module(),
                                frame.mutable_function(), frame.mutable_qualified_name()}) {
        MaskName(*name);
      }
    }
  };
  const auto mask_exception = [&](v1::Exception& exception) {
    MaskName(*exception.mutable_type());
    MaskName(*exception.mutable_module());
    if (exception.syntax_error().has_filename())
      MaskName(*exception.mutable_syntax_error()->mutable_filename());
  };
  std::ranges::for_each(*report.mutable_stacks(), mask_stack);
  if (report.has_trail()) mask_stack(*report.mutable_trail());
  std::ranges::for_each(*report.mutable_exceptions(), mask_exception);
  std::ranges::for_each(*report.mutable_enclosing(), mask_exception);
  MaskName(*report.mutable_mechanism());
  if (report.has_v1_report()) MaskNames(*report.mutable_v1_report());
  if (!report.has_origin()) return;
  v1::Origin& origin = *report.mutable_origin();
  for (std::string* name :
       {origin.mutable_host(), origin.mutable_release(), origin.mutable_environment(),
        origin.mutable_runtime_name(), origin.mutable_runtime_version(), origin.mutable_agent()}) {
    MaskName(*name);
  }
}

// Only a name that is a URL or a sentence can hold a secret.
void Masker::MaskName(std::string& name) {
  if (std::ranges::none_of(name, [](char c) { return c == ':' || c == '=' || c == ' '; })) return;
  std::vector<ByteRange> secrets = FindShapes(name);
  Replace(secrets, name);
}

void Masker::MaskSources(v1::Report& report) {
  struct Excerpt {
    std::string* text;
    std::vector<ByteRange> literals;
  };
  std::vector<Excerpt> excerpts;
  const auto mask = [&](std::string& text, std::string_view language) {
    excerpts.push_back({&text, MaskExcerpt(text, language, names_, values_)});
  };
  for (auto* exceptions : {report.mutable_exceptions(), report.mutable_enclosing()}) {
    for (v1::Exception& exception : *exceptions) {
      if (!applied_ && exception.syntax_error().has_text())
        mask(*exception.mutable_syntax_error()->mutable_text(), "python");
    }
  }
  const std::vector<v1::Source> originals(report.sources().begin(), report.sources().end());
  auto users = FramesBySource(report);
  for (v1::Source& source : *report.mutable_sources()) {
    const std::vector<v1::Frame*>& frames = users[source.hash()];
    mask(*source.mutable_text(), frames.empty() ? "python" : frames[0]->language());
  }
  for (const auto& [text, literals] : excerpts) {
    for (const Masker* each = this; each != nullptr; each = each->outer_)
      MaskValuesInSource(*text, literals, each->values_);
  }
  for (int i = 0; i < report.sources_size(); ++i) {
    v1::Source& source = *report.mutable_sources(i);
    // Version 1's rules may have masked what today's leave alone, so each source is compared.
    KeepV1Statements(originals[i], source, users[originals[i].hash()]);
    if (source.text() == originals[i].text()) continue;
    source.set_hash(SourceHash(source));
    for (v1::Frame* frame : users[originals[i].hash()]) frame->set_source(source.hash());
  }
}

std::vector<ByteRange> Masker::FindShapes(std::string_view text) {
  std::vector<ByteRange> found, others;
  FindSecretShapes(text, TextKind::kValue, names_, found);
  if (found.empty()) return found;
  if (applied_) {
    FindSecretShapes(text, TextKind::kValue, *applied_, others);
    std::ranges::sort(others, {}, &ByteRange::start);
    std::erase_if(found, [&](ByteRange range) {
      return std::ranges::binary_search(others, range.start, {}, &ByteRange::start);
    });
  } else {
    FindEchoedInput(text, names_, others, &values_);
  }
  // The value of `name=value` was found by its name, as that of a variable is.
  for (const ByteRange range : found) {
    const std::string_view value = PartOf(text, range);
    if (range.start > 0 && text[range.start - 1] == '=' && IsDistinctive(value) &&
        std::ranges::any_of(value, IsDigit)) {
      Remember(value, kPossiblySecret);
    }
  }
  return found;
}

std::vector<ByteRange> Masker::FindInValue(std::string_view name, std::string_view value) {
  const std::string_view bare = Unquoted(value), kind = name.substr(name.rfind('.') + 1);
  const Secrecy secrecy = names_.Match(name, value);
  if (!secrecy && CardNumberLength(bare) == bare.size() && names_.ExplainsValue(name)) return {};
  std::vector<ByteRange> found;
  if (IsListed(kQueryNames, kind)) {
    found = FindShapes("?" + std::string(value));
    for (ByteRange& range : found) range = {range.start - 1, range.end - 1};
  } else {
    found = FindShapes(value);
  }
  for (const NamedValue& each : FindNamedValues(value, IsListed(kCommandNames, kind), names_)) {
    const std::string_view text = PartOf(value, each.range);
    if (IsNeverSecret(text) || IsLeftToSender(each.name, text)) continue;
    found.push_back(each.range);
    Remember(text, each.secrecy);
  }
  if (secrecy ? IsLeftToSender(name, value) : applied_ || !IsSqlParameter(name)) return found;
  if (secrecy) Remember(bare, secrecy);
  return {{0, value.size()}};
}

bool Masker::IsLeftToSender(std::string_view name, std::string_view value) const {
  return applied_ && applied_->Match(name, value);
}

void Masker::Remember(std::string_view value, Secrecy secrecy) {
  value = value.substr(0, kMaxRememberedBytes);
  // This skips containers, objects' reprs, and what a sender puts in a secret's place.
  const bool is_scalar = value.find_first_not_of("*.") != value.npos &&
                         !IsListed("[] {} () <>", std::string{value.front(), value.back()});
  if (is_scalar && !IsNeverSecret(value) && ShouldMaskEverywhere(value, secrecy))
    values_.Add(value);
  // A header or a container has harmless words too, as in "Bearer ..." and "theme=dark; sid=...".
  const auto is_in_key = [](char c) { return IsWordByte(c) || c == '-' || c == '+' || c == '/'; };
  for (size_t at = 0; at < value.size(); ++at) {
    const size_t start = std::exchange(at, SkipWhile(value, at, is_in_key));
    const std::string_view word = PartOf(value, {start, at});
    if (LooksRandom(word) && !word.starts_with("0x")) values_.Add(word);
  }
}

void Masker::FindValues(std::string_view text, std::vector<ByteRange>& found) const {
  values_.Find(text, found);
  if (outer_) outer_->FindValues(text, found);
}

void Masker::Replace(std::vector<ByteRange>& secrets, std::string& text) {
  if (secrets.empty()) return;
  std::string masked;
  AppendMasked(text, secrets, masked);
  text = std::move(masked);
  has_masked_ = true;
}

}  // namespace treefall::intake
