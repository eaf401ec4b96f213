#include "daemon/service/alerts/delivery.h"
#include <curl/curl.h>
#include <algorithm>
#include <memory>
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_replace.h"
#include "absl/time/time.h"
#include "analysis/json/writer.h"
#include "analysis/render/common/report_fields.h"
#include "analysis/render/pretty/page.h"
#include "common/text/unicode.h"

namespace treefall::alerts {
namespace {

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

constexpr long kPatienceSeconds = 20;

class Transfer {
 public:
  Transfer(const std::string& url, const std::stop_token& stop) {
    Set(CURLOPT_URL, url.c_str());
    Set(CURLOPT_NOSIGNAL, 1L);
    Set(CURLOPT_TIMEOUT, kPatienceSeconds);
    Set(CURLOPT_NOPROGRESS, 0L);
    Set(CURLOPT_XFERINFODATA, &stop);
    Set(
        CURLOPT_XFERINFOFUNCTION, +[](void* token, curl_off_t, curl_off_t, curl_off_t, curl_off_t) {
          return static_cast<const std::stop_token*>(token)->stop_requested() ? 1 : 0;
        });
    Set(CURLOPT_WRITEFUNCTION, +[](char*, size_t, size_t size, void*) { return size; });
  }

  template <typename Value>
  void Set(CURLoption option, Value value) {
    curl_easy_setopt(handle_.get(), option, value);
  }

  // Its headers or its recipients.
  void SetList(CURLoption option, const std::vector<std::string>& items) {
    for (const std::string& item : items)
      list_.reset(curl_slist_append(list_.release(), item.c_str()));
    Set(option, list_.get());
  }

  // With the last code that the server gave, or 0.
  std::pair<CURLcode, long> Run() {
    const CURLcode result = curl_easy_perform(handle_.get());
    long code = 0;
    curl_easy_getinfo(handle_.get(), CURLINFO_RESPONSE_CODE, &code);
    return {result, code};
  }

 private:
  std::unique_ptr<curl_slist, void (*)(curl_slist*)> list_{nullptr, curl_slist_free_all};
  std::unique_ptr<CURL, void (*)(CURL*)> handle_{curl_easy_init(), curl_easy_cleanup};
};

absl::Status Post(const Rule& rule, const Message& message, const std::string& site,
                  const std::stop_token& stop) {
  const std::string body = (rule.is_slack ? AsSlack : AsWebhook)(rule, message, site);
  Transfer transfer(rule.webhook, stop);
  transfer.Set(CURLOPT_USERAGENT, "treefalld/" TREEFALL_VERSION);
  transfer.Set(CURLOPT_POSTFIELDS, body.c_str());
  transfer.SetList(CURLOPT_HTTPHEADER, {"Content-Type: application/json",
                                        "Idempotency-Key: " + message.id(), "Expect:"});
  const auto [result, code] = transfer.Run();
  if (result != CURLE_OK) return absl::UnavailableError(curl_easy_strerror(result));
  if (code / 100 == 2) return absl::OkStatus();
  const std::string words = absl::StrCat("the webhook answered ", code);
  return code >= 500 || code == 408 || code == 429 ? absl::UnavailableError(words)
                                                   : absl::FailedPreconditionError(words);
}

absl::Status Mail(const Rule& rule, const Message& message, const std::string& site,
                  const std::stop_token& stop) {
  const std::string mail = AsMail(rule, message, site);
  std::string_view unsent = mail;
  Transfer transfer(rule.mail.url, stop);
  transfer.Set(CURLOPT_MAIL_FROM, rule.mail.from.c_str());
  transfer.SetList(CURLOPT_MAIL_RCPT, rule.to);
  transfer.Set(CURLOPT_MAIL_RCPT_ALLLOWFAILS, 1L);
  if (!rule.mail.user.empty()) {
    transfer.Set(CURLOPT_USE_SSL, static_cast<long>(CURLUSESSL_ALL));
    transfer.Set(CURLOPT_USERNAME, rule.mail.user.c_str());
    transfer.Set(CURLOPT_PASSWORD, rule.mail.password.c_str());
  }
  transfer.Set(CURLOPT_UPLOAD, 1L);
  transfer.Set(CURLOPT_READDATA, &unsent);
  transfer.Set(
      CURLOPT_READFUNCTION, +[](char* buffer, size_t, size_t size, void* data) {
        auto& left = *static_cast<std::string_view*>(data);
        const size_t copied = left.copy(buffer, size);
        left.remove_prefix(copied);
        return copied;
      });
  const auto [result, code] = transfer.Run();
  if (result == CURLE_OK) return absl::OkStatus();
  const std::string words =
      code >= 400 ? absl::StrCat("the mail server answered ", code) : curl_easy_strerror(result);
  return code >= 500 ? absl::FailedPreconditionError(words) : absl::UnavailableError(words);
}

}  // namespace

void PrepareDelivery() { curl_global_init(CURL_GLOBAL_DEFAULT); }

absl::Status Deliver(const Rule& rule, const Message& message, const std::string& site,
                     const std::stop_token& stop) {
  return (rule.webhook.empty() ? Mail : Post)(rule, message, site, stop);
}

}  // namespace treefall::alerts
