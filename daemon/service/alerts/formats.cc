#include "daemon/service/alerts/formats.h"

#include <algorithm>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_replace.h"
#include "absl/time/time.h"
#include "analysis/render/common/report_fields.h"
#include "analysis/render/json/issue_json.h"
#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/terminal_text.h"
#include "common/text/unicode.h"

namespace treefall::alerts {
namespace {

constexpr size_t kMostBytes = 200;

std::string OneLine(std::string_view text) {
  const std::string_view kept = Utf8Prefix(text, kMostBytes);
  return EscapeControls(kept) + (kept.size() < text.size() ? "…" : "");
}

std::string Headline(const Notice& notice) {
  const char* what = notice.event() == "new"     ? "New issue"
                     : notice.event() == "spike" ? "Spike"
                                                 : "Regression";
  return absl::StrCat(what, " in ", notice.project());
}

std::string Failure(const Notice& notice) {
  return absl::StrCat(notice.type(), notice.type().empty() || notice.message().empty() ? "" : ": ",
                      notice.message());
}

std::string Facts(const Notice& notice) {
  return absl::StrCat(notice.place(), notice.place().empty() ? "" : ", ",
                      CountOf(notice.reports(), "report"));
}

std::string Title(const Message& message) {
  if (!message.is_summary()) {
    return absl::StrCat(Headline(message.notices(0)), ": ", Failure(message.notices(0)));
  }
  std::vector<std::string> parts;
  parts.reserve(message.counts().size());
  for (const auto& [event, count] : CountsOf(message)) {
    parts.push_back(CountOf(count, event == "new"     ? "new issue"
                                   : event == "spike" ? "spike"
                                                      : "regression"));
  }
  return absl::StrJoin(parts, ", ");
}

std::string LinkOf(const Notice& notice, const std::string& site) {
  return absl::StrCat(site, "/issues/", notice.issue());
}

// Slack makes links and mentions of what is in angle brackets, and some who take its format make
// mentions of a bare @. A word joiner, which has no width, keeps them from that.
std::string ForSlack(const std::string& text) {
  return absl::StrReplaceAll(text,
                             {{"&", "&amp;"}, {"<", "&lt;"}, {">", "&gt;"}, {"@", "@\u2060"}});
}

// As RFC 2047 has it, in words that fit a line, unless it is short and plain.
std::string HeaderText(std::string_view text) {
  constexpr size_t kPlainBytes = 900, kBytesInAWord = 39;
  const auto is_plain = [](char c) { return c >= ' ' && c <= '~'; };
  if (std::ranges::all_of(text, is_plain) && text.size() < kPlainBytes &&
      text.find("=?") == text.npos) {
    return std::string(text);
  }
  std::vector<std::string> words;
  while (!text.empty()) {
    const std::string part(Utf8Prefix(text, kBytesInAWord));
    words.push_back(absl::StrCat("=?UTF-8?B?", absl::Base64Escape(part), "?="));
    text.remove_prefix(part.size());
  }
  return absl::StrJoin(words, "\r\n ");
}

}  // namespace

Notice NoticeOf(std::string event, const v1::Issue& issue) {
  std::string place = OneLine(issue.file().substr(issue.file().rfind('/') + 1));
  if (issue.has_line()) absl::StrAppend(&place, ":", issue.line());
  if (!issue.function().empty()) absl::StrAppend(&place, " in ", OneLine(issue.function()));
  Notice notice;
  notice.set_event(std::move(event));
  notice.set_project(issue.project());
  notice.set_issue(issue.id());
  notice.set_type(OneLine(issue.type()));
  notice.set_message(OneLine(issue.message()));
  notice.set_place(std::move(place));
  notice.set_reports(issue.reports());
  notice.set_issue_json(FormatJson(issue));
  return notice;
}

std::string AsWebhook(const Rule& rule, const Message& message, const std::string& site) {
  JsonWriter json;
  json.BeginObject().Key("id").Text(message.id()).Key("rule").Text(rule.name);
  json.Key("event").Text(message.is_summary() ? "summary" : message.notices(0).event());
  json.Key("time")
      .Text(FormatTimestamp(message.made_unix_nanos()))
      .Key("title")
      .Text(Title(message));
  json.Key("url").Text(message.is_summary() ? site + "/" : LinkOf(message.notices(0), site));
  json.Key("counts").BeginObject();
  for (const auto& [event, count] : CountsOf(message)) json.Key(event).Number(count);
  json.EndObject().Key("issues").BeginArray();
  for (const Notice& notice : message.notices()) {
    json.BeginObject().Key("event").Text(notice.event()).Key("url").Text(LinkOf(notice, site));
    json.Key("issue").Literal(notice.issue_json()).EndObject();
  }
  json.EndArray().EndObject();
  return std::move(json).Finish();
}

std::string AsSlack(const Rule& /*rule*/, const Message& message, const std::string& site) {
  JsonWriter json;
  const auto add = [&](const char* type, const std::string& text) {
    json.BeginObject().Key("type").Text("section").Key("text").BeginObject();
    json.Key("type").Text(type).Key("text").Text(text).EndObject().EndObject();
  };
  json.BeginObject().Key("text").Text(ForSlack(Title(message))).Key("mrkdwn").Bool(false);
  json.Key("unfurl_links").Bool(false).Key("blocks").BeginArray();
  if (message.is_summary()) add("mrkdwn", absl::StrCat("*<", site, "/|", Title(message), ">*"));
  for (const Notice& notice : message.notices()) {
    add("mrkdwn", absl::StrCat("*<", LinkOf(notice, site), "|", Headline(notice), ">*"));
    add("plain_text", ForSlack(absl::StrCat(Failure(notice), "\n", Facts(notice))));
  }
  json.EndArray().EndObject();
  return std::move(json).Finish();
}

std::string AsMail(const Rule& rule, const Message& message, const std::string& site) {
  std::string body =
      message.is_summary() ? absl::StrCat(Title(message), "\r\n", site, "/\r\n\r\n") : "";
  for (const Notice& notice : message.notices()) {
    absl::StrAppend(&body, Headline(notice), "\r\n", Failure(notice), "\r\n", Facts(notice), "\r\n",
                    LinkOf(notice, site), "\r\n\r\n");
  }
  const absl::Time time = absl::FromUnixNanos(message.made_unix_nanos());
  std::string mail = absl::StrCat(
      "From: Treefall <", rule.mail.from, ">\r\nTo: ", absl::StrJoin(rule.to, ",\r\n "),
      "\r\nSubject: ", HeaderText("[Treefall] " + Title(message)),
      "\r\nDate: ", absl::FormatTime("%a, %d %b %Y %H:%M:%S +0000", time, absl::UTCTimeZone()),
      "\r\nMessage-ID: <", message.id(), rule.mail.from.substr(rule.mail.from.find('@')),
      ">\r\nAuto-Submitted: auto-generated\r\nMIME-Version: 1.0\r\n"
      "Content-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: base64\r\n\r\n");
  constexpr size_t kBytesInALine = 57;
  for (size_t at = 0; at < body.size(); at += kBytesInALine) {
    absl::StrAppend(&mail, absl::Base64Escape(body.substr(at, kBytesInALine)), "\r\n");
  }
  return mail;
}

}  // namespace treefall::alerts
