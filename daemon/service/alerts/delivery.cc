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

std::string ErrorText(const Notice& notice) {
  return absl::StrCat(notice.type(), notice.type().empty() || notice.message().empty() ? "" : ": ",
                      notice.message());
}

std::string LocationAndCount(const Notice& notice) {
  return absl::StrCat(notice.place(), notice.place().empty() ? "" : ", ",
                      CountOf(notice.reports(), "report"));
}

std::string Title(const Message& message) {
  if (!message.is_summary()) {
    return absl::StrCat(Headline(message.notices(0)), ": ", ErrorText(message.notices(0)));
  }
  std::vector<std::string> parts;
  parts.reserve(message.counts().size());
  for (const auto& [event, count] : SortedCounts(message)) {
    parts.push_back(CountOf(count, event == "new"     ? "new issue"
                                   : event == "spike" ? "spike"
                                                      : "regression"));
  }
  return absl::StrJoin(parts, ", ");
}

std::string LinkOf(const Notice& notice, const std::string& base_url) {
  return absl::StrCat(base_url, "/issues/", notice.issue());
}

// Slack turns text in angle brackets into links and mentions, and some Slack-compatible services
// treat a bare @ as a mention. A zero-width word joiner after the @ prevents that.
std::string EscapeForSlack(const std::string& text) {
  return absl::StrReplaceAll(text,
                             {{"&", "&amp;"}, {"<", "&lt;"}, {">", "&gt;"}, {"@", "@\u2060"}});
}

// Returns short printable ASCII unchanged, and other text as RFC 2047 encoded words, one per line.
std::string EncodeHeader(std::string_view text) {
  constexpr size_t kMaxPlainBytes = 900, kBytesPerWord = 39;
  const auto is_plain = [](char c) { return c >= ' ' && c <= '~'; };
  if (std::ranges::all_of(text, is_plain) && text.size() < kMaxPlainBytes &&
      text.find("=?") == text.npos) {
    return std::string(text);
  }
  std::vector<std::string> words;
  while (!text.empty()) {
    const std::string part(Utf8Prefix(text, kBytesPerWord));
    words.push_back(absl::StrCat("=?UTF-8?B?", absl::Base64Escape(part), "?="));
    text.remove_prefix(part.size());
  }
  return absl::StrJoin(words, "\r\n ");
}

std::string FormatWebhook(const Rule& rule, const Message& message, const std::string& base_url) {
  JsonWriter json;
  json.BeginObject().Key("id").Text(message.id()).Key("rule").Text(rule.name);
  json.Key("event").Text(message.is_summary() ? "summary" : message.notices(0).event());
  json.Key("time")
      .Text(FormatTimestamp(message.made_unix_nanos()))
      .Key("title")
      .Text(Title(message));
  json.Key("url").Text(message.is_summary() ? base_url + "/"
                                            : LinkOf(message.notices(0), base_url));
  json.Key("counts").BeginObject();
  for (const auto& [event, count] : SortedCounts(message)) json.Key(event).Number(count);
  json.EndObject().Key("issues").BeginArray();
  for (const Notice& notice : message.notices()) {
    json.BeginObject().Key("event").Text(notice.event()).Key("url").Text(LinkOf(notice, base_url));
    json.Key("issue").Literal(notice.issue_json()).EndObject();
  }
  json.EndArray().EndObject();
  return std::move(json).Finish();
}

std::string FormatSlack(const Message& message, const std::string& base_url) {
  JsonWriter json;
  const auto add = [&](const char* type, const std::string& text) {
    json.BeginObject().Key("type").Text("section").Key("text").BeginObject();
    json.Key("type").Text(type).Key("text").Text(text).EndObject().EndObject();
  };
  json.BeginObject().Key("text").Text(EscapeForSlack(Title(message))).Key("mrkdwn").Bool(false);
  json.Key("unfurl_links").Bool(false).Key("blocks").BeginArray();
  if (message.is_summary()) add("mrkdwn", absl::StrCat("*<", base_url, "/|", Title(message), ">*"));
  for (const Notice& notice : message.notices()) {
    add("mrkdwn", absl::StrCat("*<", LinkOf(notice, base_url), "|", Headline(notice), ">*"));
    add("plain_text",
        EscapeForSlack(absl::StrCat(ErrorText(notice), "\n", LocationAndCount(notice))));
  }
  json.EndArray().EndObject();
  return std::move(json).Finish();
}

std::string FormatMail(const Rule& rule, const Message& message, const std::string& base_url) {
  std::string body =
      message.is_summary() ? absl::StrCat(Title(message), "\r\n", base_url, "/\r\n\r\n") : "";
  for (const Notice& notice : message.notices()) {
    absl::StrAppend(&body, Headline(notice), "\r\n", ErrorText(notice), "\r\n",
                    LocationAndCount(notice), "\r\n", LinkOf(notice, base_url), "\r\n\r\n");
  }
  const absl::Time time = absl::FromUnixNanos(message.made_unix_nanos());
  std::string mail = absl::StrCat(
      "From: Treefall <", rule.mail.from, ">\r\nTo: ", absl::StrJoin(rule.to, ",\r\n "),
      "\r\nSubject: ", EncodeHeader("[Treefall] " + Title(message)),
      "\r\nDate: ", absl::FormatTime("%a, %d %b %Y %H:%M:%S +0000", time, absl::UTCTimeZone()),
      "\r\nMessage-ID: <", message.id(), rule.mail.from.substr(rule.mail.from.find('@')),
      ">\r\nAuto-Submitted: auto-generated\r\nMIME-Version: 1.0\r\n"
      "Content-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: base64\r\n\r\n");
  constexpr size_t kBytesPerLine = 57;
  for (size_t at = 0; at < body.size(); at += kBytesPerLine) {
    absl::StrAppend(&mail, absl::Base64Escape(body.substr(at, kBytesPerLine)), "\r\n");
  }
  return mail;
}

constexpr long kTimeoutSeconds = 20;

// One curl request, which is aborted when `stop` is requested.
class Transfer {
 public:
  Transfer(const std::string& url, const std::stop_token& stop) {
    Set(CURLOPT_URL, url.c_str());
    Set(CURLOPT_NOSIGNAL, 1L);
    Set(CURLOPT_TIMEOUT, kTimeoutSeconds);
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

  // Sets the HTTP headers or the mail recipients. A transfer can have only one list.
  void SetList(CURLoption option, const std::vector<std::string>& items) {
    for (const std::string& item : items)
      list_.reset(curl_slist_append(list_.release(), item.c_str()));
    Set(option, list_.get());
  }

  // Returns curl's result and the server's last response code, which is 0 if there was none.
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

absl::Status SendWebhook(const Rule& rule, const Message& message, const std::string& base_url,
                         const std::stop_token& stop) {
  const std::string body =
      rule.is_slack ? FormatSlack(message, base_url) : FormatWebhook(rule, message, base_url);
  Transfer transfer(rule.webhook, stop);
  transfer.Set(CURLOPT_USERAGENT, "treefalld/" TREEFALL_VERSION);
  transfer.Set(CURLOPT_POSTFIELDS, body.c_str());
  transfer.SetList(CURLOPT_HTTPHEADER, {"Content-Type: application/json",
                                        "Idempotency-Key: " + message.id(), "Expect:"});
  const auto [result, code] = transfer.Run();
  if (result != CURLE_OK) return absl::UnavailableError(curl_easy_strerror(result));
  if (code / 100 == 2) return absl::OkStatus();
  const std::string error = absl::StrCat("the webhook answered ", code);
  return code >= 500 || code == 408 || code == 429 ? absl::UnavailableError(error)
                                                   : absl::FailedPreconditionError(error);
}

absl::Status SendMail(const Rule& rule, const Message& message, const std::string& base_url,
                      const std::stop_token& stop) {
  const std::string mail = FormatMail(rule, message, base_url);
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
  const std::string error =
      code >= 400 ? absl::StrCat("the mail server answered ", code) : curl_easy_strerror(result);
  return code >= 500 ? absl::FailedPreconditionError(error) : absl::UnavailableError(error);
}

}  // namespace

void InitDelivery() { curl_global_init(CURL_GLOBAL_DEFAULT); }

absl::Status Deliver(const Rule& rule, const Message& message, const std::string& base_url,
                     const std::stop_token& stop) {
  return (rule.webhook.empty() ? SendMail : SendWebhook)(rule, message, base_url, stop);
}

}  // namespace treefall::alerts
