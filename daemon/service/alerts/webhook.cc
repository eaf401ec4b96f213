#include "daemon/service/alerts/webhook.h"

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "analysis/json/writer.h"
#include "analysis/render/common/report_fields.h"
#include "daemon/service/alerts/message_text.h"

namespace treefall::alerts {
namespace {

constexpr long kWebhookTimeoutSeconds = 20;
constexpr int kMaxRedirects = 5;

// Slack turns text in angle brackets into links and mentions, and some Slack-compatible services
// treat a bare @ as a mention. A zero-width word joiner after the @ prevents that.
std::string EscapeForSlack(const std::string& text) {
  return absl::StrReplaceAll(text,
                             {{"&", "&amp;"}, {"<", "&lt;"}, {">", "&gt;"}, {"@", "@\u2060"}});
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

// Returns why the redirect must not be followed, or an empty string.
std::string CheckRedirect(long code, const Url& from, const Url& to, int redirects) {
  if (code != 307 && code != 308)
    return "only 307 and 308 are followed, so put the new address in `webhook`";
  if (redirects == kMaxRedirects)
    return absl::StrCat("it redirects over ", kMaxRedirects, " times");
  const std::string scheme = to.Get(CURLUPART_SCHEME);
  if (scheme == "https" || scheme == from.Get(CURLUPART_SCHEME)) return "";
  return "the new address is not https";
}

Outcome OutcomeOfResponse(long code, std::chrono::seconds retry_after) {
  if (code / 100 == 2) return {.is_accepted = true};
  const std::string error = absl::StrCat("the webhook answered ", code);
  if (code < 500 && code != 408 && code != 429) return {.refusal = error};
  return {.retry_cause = error,
          .is_receiver_down = code == 429 || code == 502 || code == 503,
          .retry_after = retry_after};
}

}  // namespace

Outcome SendWebhook(const Rule& rule, const Message& message, const std::string& base_url,
                    Cancellation& cancellation) {
  const std::string body =
      rule.is_slack ? FormatSlack(message, base_url) : FormatWebhook(rule, message, base_url);
  const Url webhook(rule.webhook);
  std::string url = rule.webhook;
  // libcurl cannot be told to follow only 307 and 308.
  for (int redirects = 0;; ++redirects) {
    Transfer transfer(url, rule.ca, body, cancellation);
    transfer.Set(CURLOPT_TIMEOUT, kWebhookTimeoutSeconds);
    transfer.Set(CURLOPT_USERAGENT, "treefalld/" TREEFALL_VERSION);
    transfer.Set(CURLOPT_POST, 1L);
    transfer.Set(CURLOPT_POSTFIELDSIZE, static_cast<long>(body.size()));
    transfer.SetList(CURLOPT_HTTPHEADER, {"Content-Type: application/json",
                                          "Idempotency-Key: " + message.id(), "Expect:"});
    const std::string error = transfer.Run();
    // The status decides, even if the rest of the response did not arrive.
    const auto code = transfer.Get<long>(CURLINFO_RESPONSE_CODE);
    if (code < 200 && !error.empty()) {
      return {.retry_cause = "no answer from the webhook: " + error,
              .is_receiver_down = !transfer.has_sent_body()};
    }
    const char* location = transfer.Get<char*>(CURLINFO_REDIRECT_URL);
    if (location == nullptr) {
      return OutcomeOfResponse(
          code, std::chrono::seconds(transfer.Get<curl_off_t>(CURLINFO_RETRY_AFTER)));
    }
    Url target(location);
    if (const std::string problem = CheckRedirect(code, Url(url), target, redirects);
        !problem.empty()) {
      // The new address is as secret as the old one.
      return {.refusal = absl::StrCat("the webhook answered ", code, "; ", problem)};
    }
    for (const CURLUPart part : {CURLUPART_USER, CURLUPART_PASSWORD}) {
      target.Set(part, target.Origin() == webhook.Origin() ? webhook.Get(part) : "");
    }
    url = target.Get(CURLUPART_URL);
  }
}

}  // namespace treefall::alerts
