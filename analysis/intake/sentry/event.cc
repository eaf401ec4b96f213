#include "analysis/intake/sentry/event.h"

#include <re2/re2.h>

#include <algorithm>
#include <tuple>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "analysis/intake/sentry/exceptions.h"
#include "analysis/intake/sentry/fingerprint.h"
#include "analysis/intake/times.h"
#include "analysis/intake/traces/python.h"
#include "analysis/intake/transactions.h"
#include "analysis/intake/v1_report.h"

namespace treefall::intake {
namespace {

using Pairs = google::protobuf::RepeatedPtrField<v1::Pair>;

constexpr size_t kMaxFormattedBytes = size_t{1} << 20;
constexpr size_t kMaxFormatArguments = 1000;
constexpr size_t kMaxContextNameBytes = 200;

v1::Level LevelOf(const Json& json) {
  const std::string name = absl::AsciiStrToUpper(json.text());
  v1::Level level = v1::LEVEL_UNSPECIFIED;
  v1::Level_Parse("LEVEL_" + (name == "CRITICAL" ? "FATAL"
                              : name == "WARN"   ? "WARNING"
                              : name == "LOG"    ? "INFO"
                                                 : name),
                  &level);
  return level;
}

int64_t TimeOf(const Json& json) { return TimeOfValue(json.text(), Zone::kUtc).value_or(0); }

// `all` is an object, or a list of `[name, value]`.
void AddPairs(const std::string& prefix, const Json& all, Pairs& pairs) {
  for (const Json& item : all.items()) {
    if (!all.is_object() && item.items().size() != 2) continue;
    const std::string& name = all.is_object() ? item.name() : item.items()[0].text();
    const Json& value = all.is_object() ? item : item.items()[1];
    if (!value.is_null()) AddPair(prefix + name, PrintedText(value), pairs);
  }
}

void AddDetails(const Json& event, Pairs& details) {
  AddPairs("user.", event["user"], details);
  for (const Json& part : event["request"].items()) {
    if (part.name() == "headers" || part.name() == "env") {
      AddPairs("request." + part.name() + ".", part, details);
    } else if (!part.text().empty() || !part.items().empty()) {
      AddPair("request." + part.name(), PrintedText(part), details);
    }
  }
  for (const char* name : {"transaction", "logger", "dist"}) {
    if (!event[name].text().empty()) AddPair(name, event[name].text(), details);
  }
  AddPairs("extra.", event["extra"], details);
  for (const Json& context : event["contexts"].items()) {
    if (context.name() != "runtime")
      AddPairs(context.name().substr(0, kMaxContextNameBytes) + ".", context, details);
  }
}

// Formats like Python's `%` operator, but ignores widths and precisions.
std::string PercentFormat(const std::string& format, const Json& values) {
  if (values.items().empty() || values.items().size() > kMaxFormatArguments) return format;
  static const RE2 placeholder(R"(%(?:\(([^)]{0,100})\))?[-+#0]*\d{0,3}(?:\.\d{1,3})?([a-zA-Z%]))",
                               RE2::Latin1);
  std::string text;
  size_t next = 0;
  for (re2::StringPiece rest(format); !rest.empty() && text.size() < kMaxFormattedBytes;) {
    const char* start = rest.data();
    std::string name, kind;
    if (rest[0] != '%' || !RE2::Consume(&rest, placeholder, &name, &kind)) rest.remove_prefix(1);
    if (kind.empty() || kind == "%") {
      text += kind.empty() ? *start : '%';
      continue;
    }
    const Json& value =
        name.empty() && next < values.items().size() ? values.items()[next] : values[name];
    if (value.is_null() && (!name.empty() || next >= values.items().size())) {
      text.append(start, rest.data());
    } else {
      text += PrintedText(value);
      ++next;
    }
  }
  return text;
}

// Returns the message, and the format string that it was made from.
std::pair<std::string, std::string> MessageOf(const Json& event) {
  for (const Json* entry : {&event["logentry"], &event["message"]}) {
    const std::string& format = (*entry)["message"].Or((*entry)["formatted"]).Or(*entry).text();
    const std::string& formatted = (*entry)["formatted"].text();
    if (!format.empty())
      return {formatted.empty() ? PercentFormat(format, (*entry)["params"]) : formatted, format};
  }
  return {};
}

void AddBreadcrumbs(const Json& event, v1::Report& report) {
  for (const Json& sent : ValuesOf(event["breadcrumbs"])) {
    if (!sent.is_object()) continue;
    v1::Breadcrumb& crumb = *report.add_breadcrumbs();
    const int64_t time = TimeOf(sent["timestamp"]);
    crumb.set_time_unix_nanos(time != 0 ? time : report.time_unix_nanos());
    crumb.set_message(sent["message"].text());
    crumb.set_category(sent["category"].Or(sent["type"]).text());
    crumb.set_level(LevelOf(sent["level"]));
    AddPairs("", sent["data"], *crumb.mutable_data());
  }
}

// Sentry has no field for the service, so users and OpenTelemetry put it in several places.
void AddService(const Json& event, Pairs& tags) {
  if (std::ranges::count(tags, "service", &v1::Pair::name) > 0) return;
  const auto tag = std::ranges::find(tags, "service.name", &v1::Pair::name);
  const Json& contexts = event["contexts"];
  const std::string name =
      tag != tags.end()
          ? tag->value()
          : contexts["otel"]["resource"]["service.name"].Or(contexts["service"]["name"]).text();
  if (!name.empty()) AddPair("service", name, tags);
}

}  // namespace

void AddEvent(const Json& event, const std::string& id, ReportBatch& batch) {
  v1::Report report;
  report.set_id(id);
  report.set_time_unix_nanos(TimeOf(event["timestamp"]));
  report.set_level(LevelOf(event["level"]));
  v1::Origin& origin = *report.mutable_origin();
  origin.set_host(event["server_name"].text());
  origin.set_release(event["release"].text());
  origin.set_environment(event["environment"].text());
  const Json& runtime = event["contexts"]["runtime"];
  origin.set_runtime_name(runtime["name"].text() == "CPython" ? "cpython" : runtime["name"].text());
  origin.set_runtime_version(runtime["version"].text());
  origin.set_agent(event["sdk"]["name"].text() + "/" + event["sdk"]["version"].text());

  const Json& crash_frame = AddExceptions(event, report);
  if (report.mechanism().empty() || report.mechanism() == "generic") report.set_mechanism("sentry");
  std::string message, format;
  std::tie(message, format) = MessageOf(event);
  if (report.exceptions(0).stand_in()) {
    report.mutable_exceptions(0)->set_message(message);
  } else if (!message.empty()) {
    AddPair("message", message, *report.mutable_details());
  }
  AddPairs("", event["tags"], *report.mutable_tags());
  AddService(event, *report.mutable_tags());
  report.set_transaction(TransactionOfEvent(event));
  AddDetails(event, *report.mutable_details());
  AddBreadcrumbs(event, report);
  Fingerprint v1_fingerprint = SentryFingerprintV1(event, format, report);
  AddWorkerFrames(report);
  SetV1Fingerprint(std::move(v1_fingerprint), report);

  Masker masker(batch.names());
  for (const char* entry : {"logentry", "message"}) {
    for (const Json& param : event[entry]["params"].items())
      masker.Learn(param.name(), PrintedText(param));
  }
  batch.Add(std::move(report), masker, [&](v1::Report& masked) {
    AddFingerprint(event, {message, format, crash_frame}, masker, masked);
  });
}

std::optional<std::string> ParseUuid(std::string text) {
  std::erase(text, '-');
  if (text.size() != 32 || !std::ranges::all_of(text, absl::ascii_isxdigit)) return std::nullopt;
  return absl::HexStringToBytes(text);
}

}  // namespace treefall::intake
