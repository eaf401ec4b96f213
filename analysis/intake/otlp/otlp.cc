#include "analysis/intake/otlp/otlp.h"

#include <algorithm>

#include "absl/container/flat_hash_map.h"
#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "analysis/grouping/issue_key.h"
#include "analysis/grouping/key_inputs.h"
#include "analysis/grouping/key_parts.h"
#include "analysis/grouping/message_shape.h"
#include "analysis/intake/otlp/calls.h"
#include "analysis/intake/traces/python.h"
#include "analysis/intake/traces/stack_text.h"
#include "analysis/intake/transactions.h"
#include "analysis/intake/v1_report.h"

namespace treefall::intake {
namespace {

using Attributes = google::protobuf::RepeatedPtrField<otlp::KeyValue>;

// A resource is sent once but copied into each of its reports, so its attributes are limited.
constexpr int kMaxSharedAttributes = 64;
constexpr size_t kMaxSharedValueBytes = 512;
// Once the copies in one export take this much memory, later reports go without those details.
constexpr size_t kMaxCopiedDetailBytes = size_t{32} << 20;

std::string TextOf(const otlp::AnyValue& value) {
  if (value.has_bool_value()) return value.bool_value() ? "true" : "false";
  if (value.has_int_value()) return absl::StrCat(value.int_value());
  if (value.has_double_value()) return absl::StrCat(value.double_value());
  if (value.has_bytes_value()) return absl::BytesToHexString(value.bytes_value());
  std::vector<std::string> items;
  for (const otlp::AnyValue& item : value.array_value().values()) items.push_back(TextOf(item));
  for (const otlp::KeyValue& pair : value.kvlist_value().values())
    items.push_back(pair.key() + ": " + TextOf(pair.value()));
  if (value.has_array_value()) return "[" + absl::StrJoin(items, ", ") + "]";
  return value.has_kvlist_value() ? "{" + absl::StrJoin(items, ", ") + "}" : value.string_value();
}

std::string FindAttribute(const Attributes& attributes, const char* key) {
  const auto found = std::ranges::find(attributes, key, &otlp::KeyValue::key);
  return found != attributes.end() ? TextOf(found->value()) : "";
}

void AddDetails(const Attributes& attributes, v1::Report& report) {
  for (int i = 0; i < std::min(attributes.size(), kMaxSharedAttributes); ++i)
    AddPair(attributes[i].key(), TextOf(attributes[i].value()), *report.mutable_details());
}

// Masks and then shortens the fields that several reports share.
void MaskShared(Masker& masker, v1::Report& shared) {
  masker.Mask(shared);
  for (auto* pairs : {shared.mutable_details(), shared.mutable_tags()}) {
    for (v1::Pair& pair : *pairs) {
      pair.set_name(KeyText(pair.name()));
      pair.set_value(Shorten(pair.value(), kMaxSharedValueBytes));
    }
  }
  shared.set_transaction(KeyText(shared.transaction()));
}

// Parses `stack` if it is a Python traceback. Any other text becomes the exception's `stack_text`.
v1::Report ReportOfPythonOrText(const std::string& language, const std::string& type,
                                const std::string& message, const std::string& stack) {
  const bool is_python =
      language == "python" || (language.empty() && absl::StrContains(stack, std::string(kHeader)));
  v1::Report report;
  if (is_python) {
    std::vector<std::string> lines;
    for (const std::string_view line : SplitLines(stack)) lines.emplace_back(line);
    report = ParseTraceback(lines, true);
    // The text may end before the last exception of a chain, or may not be this exception's at all.
    const auto last_name = [](const std::string& name) { return name.substr(name.rfind('.') + 1); };
    const std::string found = report.exceptions().empty() ? "" : report.exceptions(0).type();
    if (!type.empty() && !found.empty() && last_name(found) != last_name(type)) {
      lines.insert(lines.end(), {std::string(kContextMark), type + ": " + message});
      report = report.stacks().empty() ? v1::Report() : ParseTraceback(lines, true);
    }
  }
  const bool is_parsed = !report.exceptions().empty();
  v1::Exception& root = is_parsed ? *report.mutable_exceptions(0) : *report.add_exceptions();
  if (root.type().empty()) {
    is_python && !type.empty() ? SetPythonType(type, root) : root.set_type(type);
    root.set_message(message);
    if (!report.gaps().empty()) report.set_gaps(0, kStackCutOff);
  } else if (!message.empty() && root.message().starts_with(message + "\n")) {
    root.add_notes(root.message().substr(message.size() + 1));
    root.set_message(message);
  }
  if (!is_parsed) root.set_stack_text(stack);
  return report;
}

// A stack that is only text is in the key by its calls. As with frames, libraries' calls add the
// route or task, and an error with no calls has its message's shape and its service.
void AddFingerprintOfText(v1::Report& report) {
  const v1::Exception& root = report.exceptions(0);
  if (root.stack_text().empty()) return;
  report.add_fingerprint(kDefaultFingerprint);
  const auto [calls, are_in_app] = CallsIn(root.stack_text());
  for (const std::string& call : calls) report.add_fingerprint(call);
  if (calls.empty()) report.add_fingerprint(MessageShape(root.message()));
  const std::string_view scope = calls.empty() ? ServiceOf(report) : TransactionOf(report);
  if (!are_in_app && !scope.empty()) report.add_fingerprint(KeyText(scope));
}

std::string TransactionIn(const Attributes& attributes) {
  return TransactionOfAttributes([&](const char* key) { return FindAttribute(attributes, key); });
}

// `extra` and `shared` have the fields that come from the record or its span, and from its
// resource.
v1::Report ReportOfException(const Attributes& attributes, const std::string& language,
                             const v1::Report& extra, const v1::Report& shared) {
  const std::string type = FindAttribute(attributes, "exception.type");
  const std::string message = FindAttribute(attributes, "exception.message");
  const std::string stack = FindAttribute(attributes, "exception.stacktrace");
  v1::Report report = ReportOfPythonOrText(language, type, message, stack);
  Fingerprint v1_fingerprint = OtlpFingerprintV1(report);
  if (report.stacks().empty() && report.exceptions(0).children().empty()) {
    if (auto parsed = ParseStackText({SplitLines(stack), language, type, message})) {
      KeepV1Exceptions(report);
      parsed->mutable_v1_report()->Swap(report.mutable_v1_report());
      report = *std::move(parsed);
    }
  }
  AddWorkerFrames(report);
  report.MergeFrom(extra);
  report.MergeFrom(shared);
  if (std::string own = TransactionIn(attributes); !own.empty())
    report.set_transaction(std::move(own));
  SetV1Fingerprint(std::move(v1_fingerprint), report);
  return report;
}

// Converts the exceptions of one resource to reports.
class ResourceConverter {
 public:
  // `copied_bytes` is shared by the converters of one export.
  ResourceConverter(const otlp::Resource& resource, ReportBatch& batch, size_t& copied_bytes)
      : batch_(batch),
        copied_bytes_(copied_bytes),
        masker_(batch.names()),
        id_(IdOf(resource.SerializeAsString())) {
    const auto find = [&](const char* key) {
      return Shorten(FindAttribute(resource.attributes(), key), kMaxSharedValueBytes);
    };
    language_ = find("telemetry.sdk.language");
    v1::Origin& origin = *shared_.mutable_origin();
    origin.set_host(find("host.name"));
    origin.set_release(find("service.version"));
    origin.set_environment(find("deployment.environment.name"));
    if (origin.environment().empty()) origin.set_environment(find("deployment.environment"));
    origin.set_runtime_name(find("process.runtime.name"));
    origin.set_runtime_version(find("process.runtime.version"));
    origin.set_agent("opentelemetry-" + language_ + "/" + find("telemetry.sdk.version"));
    if (uint32_t pid = 0; absl::SimpleAtoi(find("process.pid"), &pid)) shared_.set_pid(pid);
    shared_.set_mechanism("otlp");
    const std::string service = FindAttribute(resource.attributes(), "service.name");
    if (!service.empty()) AddPair("service", service, *shared_.mutable_tags());
    AddDetails(resource.attributes(), details_);
    MaskShared(masker_, details_);
    MaskShared(masker_, shared_);
  }

  const Masker& masker() const { return masker_; }

  // `record` is a log record or a span's event. `traced` has the trace ids: it is the same log
  // record, or the span. `extra` is merged into the report, and `span` has the span's details.
  // `outer` knows the secrets of the span or the resource.
  void Add(const auto& record, const auto& traced, const v1::Report& extra, const v1::Report& span,
           const Masker& outer) {
    if (!batch_.status().ok()) return;
    v1::Report report = ReportOfException(record.attributes(), language_, extra, shared_);
    CopyDetails(span, report);
    CopyDetails(details_, report);
    const std::string trace_id = traced.trace_id().substr(0, kMaxSharedValueBytes);
    const std::string span_id = traced.span_id().substr(0, kMaxSharedValueBytes);
    // Identical records in one export are separate failures, but a retry produces the same ids.
    const std::string content = IdOf(id_ + trace_id + span_id + record.SerializeAsString());
    report.set_id(IdOf(absl::StrCat(content, seen_[content]++)));
    for (const auto& [name, id] : {std::pair("trace_id", trace_id), {"span_id", span_id}}) {
      if (id.find_first_not_of('\0') != id.npos)
        AddPair(name, absl::BytesToHexString(id), *report.mutable_tags());
    }
    for (const otlp::KeyValue& pair : record.attributes()) {
      if (pair.key().starts_with("exception.")) continue;
      AddPair(pair.key(), TextOf(pair.value()),
              pair.key().starts_with("code.") ? *report.mutable_details() : *report.mutable_tags());
    }
    Masker masker(&outer);
    batch_.Add(std::move(report), masker, AddFingerprintOfText);
  }

 private:
  void CopyDetails(const v1::Report& from, v1::Report& report) {
    if (from.details().empty()) return;
    if (copied_bytes_ > kMaxCopiedDetailBytes) {
      if (std::ranges::count(report.gaps(), kDetailsLeftOut) == 0) report.add_gaps(kDetailsLeftOut);
      return;
    }
    for (const v1::Pair& pair : from.details()) {
      copied_bytes_ += sizeof(pair) + pair.name().size() + pair.value().size();
      *report.add_details() = pair;
    }
  }

  static constexpr char kDetailsLeftOut[] =
      "the attributes of its resource and span, which too many exceptions of one export share";

  ReportBatch& batch_;
  size_t& copied_bytes_;
  Masker masker_;
  const std::string id_;
  std::string language_;
  v1::Report shared_;
  v1::Report details_;
  absl::flat_hash_map<std::string, uint64_t> seen_;
};

bool HasException(const otlp::LogRecord& record) {
  return std::ranges::any_of(record.attributes(), [](const otlp::KeyValue& pair) {
    return pair.key() == "exception.type" || pair.key() == "exception.message" ||
           pair.key() == "exception.stacktrace";
  });
}

using Field = google::protobuf::FieldDescriptor;
using google::protobuf::Message;

// An unreadable value becomes empty or zero, so that it does not cause other records to be lost.
void SetScalar(const Json& value, const Field* field, Message& message) {
  const auto& set = *message.GetReflection();
  std::string text = value.text();
  if (field->name().ends_with("_id")) {
    const bool is_hex = text.size() % 2 == 0 && std::ranges::all_of(text, absl::ascii_isxdigit);
    text = is_hex ? absl::HexStringToBytes(text) : "";
  } else if (field->name() == "bytes_value") {
    absl::Base64Unescape(value.text(), &text);
  }
  double real = 0;
  switch (field->cpp_type()) {
    case Field::CPPTYPE_STRING:
      return set.SetString(&message, field, text);
    case Field::CPPTYPE_BOOL:
      return set.SetBool(&message, field, value.is_true());
    case Field::CPPTYPE_DOUBLE:
      return set.SetDouble(&message, field, absl::SimpleAtod(text, &real) ? real : 0);
    default:
      return set.SetInt64(&message, field, value.Integer().value_or(0));
  }
}

}  // namespace

uint64_t AddExport(const otlp::LogsRequest& request, ReportBatch& batch) {
  uint64_t skipped = 0;
  size_t copied_bytes = 0;
  for (const otlp::ResourceLogs& resource : request.resource_logs()) {
    ResourceConverter converter(resource.resource(), batch, copied_bytes);
    for (const otlp::ScopeLogs& scope : resource.scope_logs()) {
      for (const otlp::LogRecord& record : scope.log_records()) {
        if (!HasException(record)) {
          ++skipped;
          continue;
        }
        v1::Report extra;
        extra.set_time_unix_nanos(record.time_unix_nano() > 0
                                      ? record.time_unix_nano()
                                      : std::max<int64_t>(record.observed_time_unix_nano(), 0));
        // Each level spans four severity numbers, starting with TRACE, which counts as debug.
        if (const int64_t severity = record.severity_number(); severity > 0) {
          extra.set_level(static_cast<v1::Level>(
              std::clamp<int64_t>((severity - 1) / 4, v1::LEVEL_DEBUG, v1::LEVEL_FATAL)));
        }
        if (record.has_body()) AddPair("message", TextOf(record.body()), *extra.mutable_details());
        if (scope.has_scope())
          AddPair("logger", KeyText(scope.scope().name()), *extra.mutable_details());
        converter.Add(record, record, extra, v1::Report::default_instance(), converter.masker());
      }
    }
  }
  return skipped;
}

uint64_t AddExport(const otlp::TracesRequest& request, ReportBatch& batch) {
  uint64_t skipped = 0;
  size_t copied_bytes = 0;
  for (const otlp::ResourceSpans& resource : request.resource_spans()) {
    ResourceConverter converter(resource.resource(), batch, copied_bytes);
    for (const otlp::ScopeSpans& scope : resource.scope_spans()) {
      for (const otlp::Span& span : scope.spans()) {
        if (std::ranges::count(span.events(), "exception", &otlp::Event::name) == 0) {
          ++skipped;
          continue;
        }
        v1::Report extra;
        AddPair("span", span.name(), *extra.mutable_details());
        v1::Report attributes;
        AddDetails(span.attributes(), attributes);
        extra.set_transaction(TransactionIn(span.attributes()));
        Masker masker(&converter.masker());
        MaskShared(masker, attributes);
        MaskShared(masker, extra);
        for (const otlp::Event& event : span.events()) {
          extra.set_time_unix_nanos(std::max<int64_t>(event.time_unix_nano(), 0));
          if (event.name() == "exception") converter.Add(event, span, extra, attributes, masker);
        }
      }
    }
  }
  return skipped;
}

absl::Status ReadOtlpJson(const Json& json, Message& message) {
  if (!json.is_object()) return absl::InvalidArgumentError(" is no object");
  const auto& reflection = *message.GetReflection();
  absl::Status first;
  for (const Json& value : json.items()) {
    const Field* field = message.GetDescriptor()->FindFieldByCamelcaseName(value.name());
    if (field == nullptr) field = message.GetDescriptor()->FindFieldByName(value.name());
    if (field == nullptr || value.is_null()) continue;
    absl::Status status;
    if (field->is_repeated()) {
      if (value.kind() != Json::Kind::kList) status = absl::InvalidArgumentError(" is no list");
      for (const Json& item : value.items())
        status.Update(ReadOtlpJson(item, *reflection.AddMessage(&message, field)));
    } else if (field->cpp_type() == Field::CPPTYPE_MESSAGE) {
      status = ReadOtlpJson(value, *reflection.MutableMessage(&message, field));
    } else {
      SetScalar(value, field, message);
    }
    // Reading goes on, so that the caller can keep what is good.
    first.Update(status.ok() ? status
                             : absl::InvalidArgumentError(
                                   absl::StrCat(".", field->camelcase_name(), status.message())));
  }
  return first;
}

}  // namespace treefall::intake
