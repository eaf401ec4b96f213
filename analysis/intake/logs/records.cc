#include "analysis/intake/logs/records.h"

#include <re2/re2.h>

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/str_replace.h"
#include "analysis/intake/times.h"

namespace treefall::logs {
namespace {

using foreign::Json;
using foreign::Zone;

constexpr int kDeepest = 4;
constexpr size_t kMaxRecordBytes = size_t{8} << 20;
constexpr size_t kMostStreams = 256;

constexpr const char* kTimeFields[] = {
    "time",     "timestamp", "@timestamp", "ts", "asctime",
    "datetime", "date",      "created",    "t",  "__REALTIME_TIMESTAMP"};
constexpr const char* kHostFields[] = {"_HOSTNAME", "hostname", "host"};
constexpr const char* kLineFields[] = {"log", "MESSAGE", "textPayload", "message",
                                       "msg", "line",    "event"};
constexpr const char* kWriterFields[] = {"stream",         "source",    "container_id",
                                         "container_name", "container", "pod",
                                         "logStreamName",  "_PID",      "pid"};

void RemoveColour(std::string& text) {
  static const RE2 code(R"(\x1b\[[0-9;?]*[A-Za-z])", RE2::Latin1);
  if (text.find('\x1b') != text.npos) RE2::GlobalReplace(&text, code, "");
}

// Where a traceback starts, or its like, or npos.
size_t FindSign(std::string_view text) {
  return std::min(text.find("(most recent call "), text.find("+-+---------------- 1 "));
}

template <size_t kSize>
const Json& FirstOf(const Json& record, const char* const (&names)[kSize]) {
  for (const char* name : names) {
    if (!record[name].text().empty() || record[name].kind() == Json::Kind::kString)
      return record[name];
  }
  return record[""];
}

}  // namespace

void Records::Add(Line line, int depth) {
  RemoveColour(line.text);
  if (depth < kDeepest && (AddOfCri(line, depth) || AddOfJson(line, depth))) return;
  if (depth < kDeepest) AddOfLogfmt(line, depth);
  on_line_(std::move(line));
}

void Records::Finish() {
  for (auto& [stream, line] : std::exchange(pieces_, {})) Add(std::move(line), kDeepest - 1);
}

// `TIME stderr F text`, where P for F means that the stream's next record goes on with the line.
bool Records::AddOfCri(Line& line, int depth) {
  const std::string_view text = line.text;
  const size_t space = text.find(' ');
  const std::string_view tags = text.substr(std::min(space, text.size()), 10);
  if (tags.size() < 9 || !(tags.starts_with(" stdout ") || tags.starts_with(" stderr ")) ||
      (tags[8] != 'F' && tags[8] != 'P') || (tags.size() > 9 && tags[9] != ' ')) {
    return false;
  }
  line.time = foreign::FindTime(text.substr(0, space), Zone::kUtc);
  line.stream += tags.substr(0, 7);
  const bool is_last = tags[8] == 'F';
  line.text.erase(0, space + tags.size());
  AddPiece(std::move(line), is_last, depth);
  return true;
}

// Returns whether nothing is left of the line.
bool Records::AddOfJson(const Line& line, int depth) {
  const std::string_view text = line.text;
  const size_t start = text.starts_with("[{") ? 0 : std::min(text.find("{\""), text.find("{ \""));
  const bool is_record =
      start == 0 || (start != text.npos && text.substr(start).starts_with("{\"log\":"));
  const bool may_matter = is_record || (start != text.npos && FindSign(text) != text.npos);
  const auto json = may_matter ? Json::Parse(text.substr(start)) : absl::NotFoundError("");
  if (!json.ok()) {
    AddEscaped(line);
    return false;
  }
  Line record = line;
  if (!record.time)
    record.time = foreign::TimeOfValue(FirstOf(*json, kTimeFields).text(), Zone::kLocal);
  if (!record.time) record.time = foreign::FindTime(text.substr(0, start), Zone::kLocal);
  if (record.host.empty()) record.host = FirstOf(*json, kHostFields).text();
  std::vector<std::string> seen;
  const Json& own = FirstOf(*json, kLineFields);
  const bool is_of_docker = own.name() == "log" && !(*json)["stream"].is_null();
  record.text = own.text();
  const bool is_ended = record.text.ends_with('\n');
  while (record.text.ends_with('\n') || record.text.ends_with('\r')) record.text.pop_back();
  const bool is_one_line =
      is_record && !own.is_null() && record.text.find('\n') == record.text.npos;
  if ((!(is_one_line && is_of_docker) && AddTexts(*json, record, seen, depth)) || !is_one_line)
    return false;

  record.stream.append(" ").append(record.host).append(text.substr(0, start));
  for (const char* name : kWriterFields) record.stream += " " + (*json)[name].text();
  for (const char* name : {"pod_name", "container_name"})
    record.stream += " " + (*json)["kubernetes"][name].text();
  // Docker splits a line at 16 KiB, and other writers of its format leave out every newline.
  constexpr size_t kDockerPiece = 16'000;
  const bool is_last =
      !is_of_docker || is_ended || (record.text.size() < kDockerPiece && !ends_lines_);
  ends_lines_ |= is_of_docker && is_ended;
  AddPiece(std::move(record), is_last, depth);
  return is_of_docker;
}

// Returns whether it found any. A record may have one traceback under two names.
bool Records::AddTexts(const Json& json, const Line& record, std::vector<std::string>& seen,
                       int depth) {
  // Python's format_exception gives a list.
  const bool is_in_parts =
      json.kind() == Json::Kind::kList && std::ranges::any_of(json.items(), [](const Json& item) {
        return FindSign(item.text()) != std::string::npos &&
               item.text().find("File \"") == std::string::npos;
      });
  std::string text = json.text();
  bool found = false;
  for (const Json& item : json.items()) {
    if (is_in_parts) text += item.text() + (item.text().ends_with('\n') ? "" : "\n");
    if (is_in_parts) continue;
    // Each of a list of events has its own time and its own traceback.
    const auto time = json.is_object()
                          ? std::nullopt
                          : foreign::TimeOfValue(FirstOf(item, kTimeFields).text(), Zone::kLocal);
    std::vector<std::string> own;
    found |=
        time ? AddTexts(item, {"", record.number, record.history, record.stream, record.host, time},
                        own, depth)
             : AddTexts(item, record, seen, depth);
  }
  if (text.starts_with("{\"") && depth < kDeepest && FindSign(text) != text.npos) {
    if (const auto inner = Json::Parse(text); inner.ok())
      return AddTexts(*inner, record, seen, depth + 1);
  }
  absl::StrReplaceAll({{"\r\n", "\n"}, {"\r", "\n"}}, &text);
  RemoveColour(text);
  const size_t sign = std::min(FindSign(text), text.find("  File \""));
  if (sign == text.npos || text.find('\n', sign) >= text.size() - 1) return found;
  std::string core = text.substr(sign);
  absl::StripTrailingAsciiWhitespace(&core);
  const auto is_same = [&](const std::string& other) {
    return other.starts_with(core) || core.starts_with(other);
  };
  if (std::ranges::any_of(seen, is_same)) return true;
  seen.push_back(std::move(core));
  Line whole = record;
  whole.text = std::move(text);
  on_text_(whole);
  return true;
}

// `time=... msg="one line"`, as from a supervisor that logs each line of a child.
void Records::AddOfLogfmt(const Line& line, int depth) {
  static const RE2 pattern(
      R"re(^(\w+=.*?) (?:msg|message|log)=(?:("(?:[^"\\]|\\.)*")|(\S*))(.*))re", RE2::Latin1);
  std::string before, quoted, after;
  Line own = line;
  if (!RE2::FullMatch(line.text, pattern, &before, &quoted, &own.text, &after)) return;
  if (!quoted.empty()) own.text = Json::Parse(quoted).value_or(Json()).text();
  if (own.text.find('\n') != own.text.npos) return;
  if (!own.time) own.time = foreign::FindTime(before, Zone::kLocal);
  static const RE2 writer(R"(\b(stream|source|container\w*|pod|pid|host)=(\S+))", RE2::Latin1);
  const std::string fields = before + after;
  own.stream += " logfmt";
  std::string name, value;
  for (re2::StringPiece rest(fields); RE2::FindAndConsume(&rest, writer, &name, &value);)
    own.stream += value;
  Add(std::move(own), depth + 1);
}

// rsyslog writes a newline as #012. logfmt, a repr and JSON that is cut off have \n.
void Records::AddEscaped(const Line& line) {
  const size_t sign = line.text.find("(most recent call ");
  if (sign == line.text.npos) return;
  const std::string_view after =
      std::string_view(line.text).substr(std::min(line.text.find("):", sign), line.text.size()));
  Line whole = line;
  if (after.starts_with("):#012") || after.starts_with("):#015")) {
    absl::StrReplaceAll({{"#012", "\n"}, {"#015", ""}, {"#011", "\t"}, {"#033", "\x1b"}},
                        &whole.text);
  } else if (after.starts_with("):\\n") || after.starts_with("):\\r")) {
    const char quote = after.find("File \\\"") != after.npos ? '"' : '\'';
    size_t end = sign;
    const bool is_quoted = whole.text.rfind(quote, sign) != whole.text.npos;
    while (end < whole.text.size() && !(is_quoted && whole.text[end] == quote))
      end += whole.text[end] == '\\' ? 2 : 1;
    whole.text = absl::StrReplaceAll(
        whole.text.substr(0, end),
        {{"\\n", "\n"}, {"\\r", ""}, {"\\t", "\t"}, {"\\\"", "\""}, {"\\'", "'"}, {"\\\\", "\\"}});
  } else {
    return;
  }
  RemoveColour(whole.text);
  on_text_(whole);
}

void Records::AddPiece(Line piece, bool is_last, int depth) {
  if (const auto before = pieces_.find(piece.stream); before != pieces_.end()) {
    piece.text = std::move(before->second.text) + piece.text;
    pieces_.erase(before);
  }
  if (is_last || piece.text.size() > kMaxRecordBytes || pieces_.size() > kMostStreams) {
    return Add(std::move(piece), depth + 1);
  }
  const std::string stream = piece.stream;
  pieces_[stream] = std::move(piece);
}

}  // namespace treefall::logs
