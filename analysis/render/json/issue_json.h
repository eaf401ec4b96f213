#pragma once

#include <string>

#include "analysis/json/writer.h"
#include "treefall/v1/issue.pb.h"
#include "treefall/v1/query.pb.h"

namespace treefall {

// Each is one JSON object on one line, on the terms of json_format.h.
std::string FormatJson(const v1::Issue& issue);
// The issue's own fields, and then all else that is known of it.
std::string FormatJson(const v1::GetIssueResponse& details);
std::string FormatJson(const v1::Count& count);

// An issue's fields, into an object that is open, and its activity as a value.
void WriteIssue(const v1::Issue& issue, JsonWriter& json);
void WriteActivity(const v1::Histogram& activity, JsonWriter& json);

// "open", "resolved", "ignored" or "regressed"; empty for a status that this version does not know.
std::string StatusName(v1::Issue::Status status);

// "resolved", "merged" and so on; empty for a kind that this version does not know.
std::string ChangeName(v1::IssueChange::Kind kind);

}  // namespace treefall
