#include "daemon/service/alerts/delivery.h"

#include <curl/curl.h>

#include <memory>

#include "absl/strings/str_cat.h"
#include "daemon/service/alerts/formats.h"

namespace treefall::alerts {
namespace {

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
