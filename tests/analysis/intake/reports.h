// Runs the intake on one input, and describes the report in a form that is easy to compare.
#pragma once

#include <gtest/gtest.h>

#include <map>
#include <string>
#include <vector>

#include "absl/strings/str_cat.h"
#include "analysis/intake/otlp/otlp.h"
#include "analysis/intake/sentry/event.h"

namespace treefall::intake {

using Texts = std::vector<std::string>;

inline v1::Report OnlyReportOf(ReportBatch& batch) {
  const v1::Report& report = batch.request().batches(0).reports().at(0);
  const absl::Status status = ValidateReport(report, {}, {});
  EXPECT_TRUE(status.ok()) << status;
  return report;
}

inline v1::Report FromSentry(const std::string& json) {
  ReportBatch batch("", {});
  AddEvent(Json::Parse(json).value(), IdOf(json), batch);
  return OnlyReportOf(batch);
}

inline v1::Report FromOtlp(const std::map<std::string, std::string>& attributes,
                           const std::string& language = "") {
  const auto set = [](otlp::KeyValue& pair, const std::string& key, const std::string& value) {
    pair.set_key(key);
    pair.mutable_value()->set_string_value(value);
  };
  otlp::LogsRequest request;
  otlp::ResourceLogs& logs = *request.add_resource_logs();
  set(*logs.mutable_resource()->add_attributes(), "telemetry.sdk.language", language);
  otlp::LogRecord& record = *logs.add_scope_logs()->add_log_records();
  for (const auto& [key, value] : attributes) set(*record.add_attributes(), key, value);
  ReportBatch batch("", {});
  AddExport(request, batch);
  return OnlyReportOf(batch);
}

inline v1::Report FromStackText(const std::string& text) {
  return FromOtlp({{"exception.stacktrace", text}});
}

// A line for each exception, and one for each of its frames. An in-app frame ends with "*".
inline std::string Outline(const v1::Report& report) {
  std::string text;
  for (const v1::Exception& each : report.exceptions()) {
    absl::StrAppend(&text, each.module(), " ", each.type());
    if (each.has_cause()) absl::StrAppend(&text, " cause=", each.cause());
    if (each.has_context()) absl::StrAppend(&text, " context=", each.context());
    text += '\n';
    if (!each.has_stack()) continue;
    for (const v1::Frame& frame : report.stacks(static_cast<int>(each.stack())).frames()) {
      absl::StrAppend(&text, "  ", frame.module(), " ", frame.function(), " ", frame.file(), ":",
                      frame.line(), frame.in_app() ? " *\n" : "\n");
    }
  }
  return text;
}

}  // namespace treefall::intake
