// What the intake of the release with version 1 of the issue keys made of an input, where that
// differs from today's report. The daemon computes the old key from it, so that an issue keeps its
// id through an upgrade. These rules are frozen: any change moves failures out of their old issues.
#pragma once

#include <string>

#include "analysis/json/reader.h"
#include "treefall/v1/report.pb.h"

namespace treefall::intake {

using Fingerprint = google::protobuf::RepeatedPtrField<std::string>;

// Version 1's `in_app` for a printed Python frame, and for a Sentry frame that its SDK did not
// mark.
bool IsInAppV1(const v1::Frame& frame);

// `format` is the format string of the event's message.
Fingerprint SentryFingerprintV1(const Json& event, const std::string& format,
                                const v1::Report& report);
Fingerprint OtlpFingerprintV1(const v1::Report& report);

// Records version 1's fingerprint, unless the report needs no `v1_report`.
void SetV1Fingerprint(Fingerprint fingerprint, v1::Report& report);

// Records the report's exceptions and stacks as version 1's. Call it before a change that the
// fields of a frame cannot describe. Later calls do nothing.
void KeepV1Exceptions(v1::Report& report);

// Version 1 dropped an excerpt that was far down in its file. Records that, if the report has one.
// Call it when the report is complete.
void DropExcerptsAsInV1(v1::Report& report);

// Returns the report's stacks, serialized as version 1 had them: with padded excerpts.
std::string EncodeStacksAsInV1(v1::Report report);

}  // namespace treefall::intake
