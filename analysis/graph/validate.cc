#include "analysis/graph/validate.h"

#include <xxhash.h>

#include <algorithm>
#include <bit>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

// A local that shows an object's fields may be this many times as long as any other.
constexpr size_t kObjectSizeFactor = 4;

// As `Order(id=7)` does. The agent shows an object that it does not open as `<Order>`.
bool StartsAsObject(std::string_view text) {
  return !text.empty() && text[0] != '\'' && text.find_first_of("(<") != text.npos;
}

// Raw frames share their names, but a decoded frame has its own copy. The names that are longer
// than is usual may exceed that length by this much in all.
constexpr size_t kUsualNameBytes = 256;
constexpr size_t kMaxExtraNameBytes = size_t{16} << 20;

bool IsValidHash(const std::string& hash) {
  return hash.empty() || hash.size() == kSourceHashBytes;
}

// Each check returns whether it passed. The first failure stops validation and sets `error_`.
class Validator {
 public:
  Validator(const v1::Report& report, const CodesByNumber& codes, const Limits& limits)
      : report_(report), codes_(codes), limits_(limits) {}

  absl::Status Run() && {
    const bool passed = CheckId() && CheckGraph() &&
                        Each("enclosing", report_.enclosing(), &Validator::CheckEnclosing) &&
                        Each("threads", report_.threads(), &Validator::CheckThread) &&
                        Each("tasks", report_.tasks(), &Validator::CheckTask) && CheckCpu() &&
                        Each("tags", report_.tags(), &Validator::CheckPair) &&
                        Each("details", report_.details(), &Validator::CheckPair) &&
                        Each("breadcrumbs", report_.breadcrumbs(), &Validator::CheckBreadcrumb) &&
                        (CheckStack(report_.trail()) || Fail("trail: ", error_)) &&
                        CheckText("trail_off", report_.trail_off()) &&
                        CheckText("transaction", report_.transaction()) && CheckV1Report();
    return passed ? absl::OkStatus() : absl::InvalidArgumentError(error_);
  }

 private:
  template <typename... Parts>
  bool Fail(const Parts&... parts) {
    error_ = absl::StrCat(parts...);
    return false;
  }

  template <typename Item>
  bool Each(const char* name, const google::protobuf::RepeatedPtrField<Item>& items,
            bool (Validator::*check)(const Item&)) {
    for (int i = 0; i < items.size(); ++i) {
      if (!(this->*check)(items[i])) return Fail(name, "[", i, "]: ", error_);
    }
    return true;
  }

  bool CheckId() {
    if (report_.id().size() != kReportIdBytes) {
      return Fail("the id has ", report_.id().size(), " bytes, and must have ", kReportIdBytes);
    }
    return !report_.exceptions().empty() || Fail("the report has no exception");
  }

  bool CheckGraph() {
    return CheckExceptionCount() && Each("stacks", report_.stacks(), &Validator::CheckStack) &&
           Each("exceptions", report_.exceptions(), &Validator::CheckException);
  }

  bool CheckV1Report() {
    if (!report_.has_v1_report()) return true;
    Validator inner(report_.v1_report(), codes_, limits_);
    return inner.CheckAsV1Report() || Fail("v1_report: ", inner.error_);
  }

  bool CheckAsV1Report() {
    std::vector<const google::protobuf::FieldDescriptor*> fields;
    v1::Report::GetReflection()->ListFields(report_, &fields);
    for (const google::protobuf::FieldDescriptor* field : fields) {
      if (field->name() != "fingerprint" && field->name() != "exceptions" &&
          field->name() != "stacks")
        return Fail("it has `", field->name(),
                    "`, and may have only a fingerprint, exceptions and stacks");
    }
    if (report_.fingerprint_size() > kMaxV1FingerprintParts) {
      return Fail("its fingerprint has ", report_.fingerprint_size(), " parts, and may have ",
                  kMaxV1FingerprintParts);
    }
    if (std::ranges::any_of(report_.stacks(), &v1::Stack::has_raw)) return Fail("a stack is raw");
    if (report_.exceptions().empty() && !report_.stacks().empty())
      return Fail("it has stacks but no exception");
    const auto check_part = [this](const auto& part) {
      return CheckText("a fingerprint's part", part);
    };
    return std::ranges::all_of(report_.fingerprint(), check_part) && CheckGraph();
  }

  bool CheckExceptionCount() {
    const size_t enclosing = report_.enclosing_size();
    const size_t counted =
        report_.exceptions_size() + enclosing - std::min(enclosing, kUncountedEnclosing);
    return counted <= limits_.max_exceptions ||
           Fail("the report has ", report_.exceptions_size() + enclosing,
                " exceptions, over the daemon's max-exceptions of ", limits_.max_exceptions);
  }

  bool CheckStack(const v1::Stack& stack) {
    const v1::RawFrames& raw = stack.raw();
    const int size = raw.codes_size();
    if (size > 0 && !stack.frames().empty()) return Fail("it has both `raw` and `frames`");
    if (std::cmp_greater(FrameCount(stack), limits_.max_frames)) {
      return Fail("it has ", FrameCount(stack), " frames, over the daemon's max-frames of ",
                  limits_.max_frames);
    }
    if (raw.offsets_size() != size || raw.lines_size() != size ||
        (!raw.repeats().empty() && raw.repeats_size() != size)) {
      return Fail("its raw lists differ in length: ", size, " codes, ", raw.offsets_size(),
                  " offsets, ", raw.lines_size(), " lines, ", raw.repeats_size(), " repeats");
    }
    if (raw.omitted() > 0 && !CheckIndex("omitted_at", raw.omitted_at(), size, "frames")) {
      return false;
    }
    return std::ranges::all_of(raw.codes(), [this](uint32_t code) { return CheckCode(code); }) &&
           Each("frames", stack.frames(), &Validator::CheckFrame);
  }

  bool CheckCode(uint32_t number) {
    const auto found = codes_.find(number);
    if (number == 0 || found == codes_.end()) return Fail("its batch has no code ", number);
    const auto& [code, summary] = found->second;
    if (code == nullptr) return Fail("its batch has code ", number, " more than once");
    extra_name_bytes_ += summary.name_bytes - std::min(summary.name_bytes, kUsualNameBytes);
    if (extra_name_bytes_ > kMaxExtraNameBytes) {
      return Fail("the report's frames repeat long names, and their names come to over ",
                  kMaxExtraNameBytes, " bytes");
    }
    return summary.has_valid_hashes ||
           (CheckHash(code->source()) &&
            Each("lineage", code->lineage(), &Validator::CheckAncestor)) ||
           Fail("code ", number, ": ", error_);
  }

  bool CheckAncestor(const v1::Ancestor& ancestor) {
    return CheckHash(ancestor.text()) && CheckHash(ancestor.source_map());
  }

  bool CheckFrame(const v1::Frame& frame) { return CheckHash(frame.source()); }

  bool CheckHash(const std::string& hash) {
    return IsValidHash(hash) ||
           Fail("its source's hash has ", hash.size(), " bytes, and must have ", kSourceHashBytes);
  }

  bool CheckException(const v1::Exception& exception) {
    const auto is_exception = [this](const char* field, uint32_t index) {
      return CheckIndex(field, index, report_.exceptions_size(), "exceptions");
    };
    if (exception.has_stack() && !CheckStackIndex(exception.stack())) return false;
    if (exception.has_cause() && !is_exception("cause", exception.cause())) return false;
    if (exception.has_context() && !is_exception("context", exception.context())) return false;
    for (const uint32_t child : exception.children()) {
      if (!is_exception("child", child)) return false;
    }
    const int frames = exception.has_stack() ? FrameCount(report_.stacks(exception.stack())) : 0;
    if (exception.stand_in() && report_.exceptions_size() + report_.enclosing_size() > 1) {
      return Fail("a stand-in must be the report's only exception");
    }
    if (!CheckLocals(exception.locals(), frames)) return false;
    for (const v1::Crossing& crossing : exception.crossings()) {
      if (!CheckIndex("a crossing's frame", crossing.frame(), frames, "frames") ||
          !CheckText("a crossing's name", crossing.name())) {
        return false;
      }
    }
    return CheckText("its type", exception.type()) &&
           CheckText("its message", exception.message()) &&
           CheckText("its stack text", exception.stack_text()) &&
           std::ranges::all_of(exception.notes(),
                               [this](const auto& note) { return CheckText("a note", note); });
  }

  bool CheckEnclosing(const v1::Exception& group) {
    if (group.has_cause() || group.has_context() || !group.children().empty() ||
        !group.locals().empty()) {
      return Fail("an enclosing group may have no cause, context, members or locals");
    }
    return CheckException(group);
  }

  bool CheckThread(const v1::Thread& thread) {
    return CheckStackAndLocals(thread) && CheckWait(thread.waits_for());
  }

  bool CheckTask(const v1::Task& task) {
    const auto is_task = [this](uint32_t index) {
      return CheckIndex("the awaited task", index, report_.tasks_size(), "tasks");
    };
    return CheckStackAndLocals(task) && CheckWait(task.waits_for()) &&
           std::ranges::all_of(task.awaits(), is_task) && CheckText("its name", task.name());
  }

  // `owner` is a v1::Thread or a v1::Task.
  template <typename Owner>
  bool CheckStackAndLocals(const Owner& owner) {
    if (!owner.has_stack()) return CheckLocals(owner.locals(), 0);
    return CheckStackIndex(owner.stack()) &&
           CheckLocals(owner.locals(), FrameCount(report_.stacks(owner.stack())));
  }

  bool CheckWait(const v1::Wait& wait) {
    return (!wait.has_owner_task() ||
            CheckIndex("its lock's owner", wait.owner_task(), report_.tasks_size(), "tasks")) &&
           CheckText("its lock's kind", wait.kind()) && CheckText("its lock's name", wait.name());
  }

  bool CheckCpu() {
    return CheckText("the instruction", report_.cpu().instruction()) &&
           CheckText("the null pointer", report_.cpu().null_pointer());
  }

  bool CheckLocals(const google::protobuf::RepeatedPtrField<v1::Locals>& all, int frames) {
    for (const v1::Locals& locals : all) {
      if (!CheckIndex("the locals' frame", locals.frame(), frames, "frames")) return false;
      for (const v1::Pair& variable : locals.variables()) {
        const size_t factor = StartsAsObject(variable.value()) ? kObjectSizeFactor : 1;
        if (!CheckSize("a local", variable.value(), "max-local-bytes",
                       factor * limits_.max_local_bytes)) {
          return false;
        }
      }
    }
    return true;
  }

  bool CheckPair(const v1::Pair& pair) { return CheckText("its value", pair.value()); }

  bool CheckBreadcrumb(const v1::Breadcrumb& crumb) {
    return CheckText("its message", crumb.message()) &&
           Each("data", crumb.data(), &Validator::CheckPair);
  }

  bool CheckStackIndex(uint32_t index) {
    return CheckIndex("stack", index, report_.stacks_size(), "stacks");
  }

  bool CheckIndex(const char* field, uint32_t index, int size, const char* things) {
    return std::cmp_less(index, size) ||
           Fail(field, " ", index, " is out of range for ", size, " ", things);
  }

  bool CheckText(const char* what, const std::string& text) {
    return CheckSize(what, text, "max-message-bytes", limits_.max_message_bytes);
  }

  bool CheckSize(const char* what, const std::string& text, const char* setting, size_t limit) {
    return text.size() <= limit + kTruncationMarkerBytes ||
           Fail(what, " has ", text.size(), " bytes, over the daemon's ", setting, " of ", limit);
  }

  static int FrameCount(const v1::Stack& stack) {
    return stack.raw().codes_size() + stack.frames_size();
  }

  const v1::Report& report_;
  const CodesByNumber& codes_;
  const Limits& limits_;
  size_t extra_name_bytes_ = 0;
  std::string error_;
};

}  // namespace

CodeSummary::CodeSummary(const v1::Code& code)
    : name_bytes(code.file().size() + code.function().size() + code.qualified_name().size() +
                 code.module().size()),
      has_valid_hashes(IsValidHash(code.source()) &&
                       std::ranges::all_of(code.lineage(), [](const v1::Ancestor& ancestor) {
                         return IsValidHash(ancestor.text()) && IsValidHash(ancestor.source_map());
                       })) {}

void IndexCode(uint32_t number, const IndexedCode& code, CodesByNumber& codes) {
  if (const auto [known, is_new] = codes.try_emplace(number, code); !is_new) {
    known->second.code = nullptr;
  }
}

absl::Status ValidateReport(const v1::Report& report, const CodesByNumber& codes,
                            const Limits& limits) {
  return Validator(report, codes, limits).Run();
}

void ShortenOrigin(v1::Origin& origin) {
  constexpr size_t kMaxBytes = 1024;
  origin.DiscardUnknownFields();
  for (std::string* text :
       {origin.mutable_host(), origin.mutable_release(), origin.mutable_environment(),
        origin.mutable_runtime_name(), origin.mutable_runtime_version(), origin.mutable_agent()}) {
    if (text->size() > kMaxBytes) *text = Shorten(*text, kMaxBytes);
  }
}

absl::Status ValidateSource(const v1::Source& source, const Limits& limits) {
  const size_t size = source.text().size();
  if (size > limits.max_source_bytes + kTruncationMarkerBytes) {
    return absl::InvalidArgumentError(absl::StrCat("it has ", size,
                                                   " bytes, over the daemon's max-source-bytes of ",
                                                   limits.max_source_bytes));
  }
  const auto& ends = source.line_ends();
  if (!std::ranges::is_sorted(ends) || (!ends.empty() && *ends.rbegin() > size)) {
    return absl::InvalidArgumentError("its line ends are out of order, or past its text");
  }
  if (source.hash() != SourceHash(source)) {
    return absl::InvalidArgumentError("its hash is not that of its text");
  }
  return absl::OkStatus();
}

std::string SourceHash(const v1::Source& source) {
  static_assert(std::endian::native == std::endian::little);
  const auto& ends = source.line_ends();
  const uint64_t seed = ends.empty() ? 0 : XXH3_64bits(ends.data(), sizeof(uint32_t) * ends.size());
  XXH128_canonical_t hash;
  XXH128_canonicalFromHash(&hash,
                           XXH3_128bits_withSeed(source.text().data(), source.text().size(), seed));
  return {std::begin(hash.digest), std::end(hash.digest)};
}

}  // namespace treefall
