#include "daemon/service/alerts/transfer.h"

#include "absl/strings/str_cat.h"
#include "daemon/service/alerts/message_text.h"

namespace treefall::alerts {

Transfer::Transfer(const std::string& url, const std::string& ca, std::string_view body,
                   Cancellation& cancellation)
    : unsent_(body), cancellation_(cancellation) {
  Set(CURLOPT_URL, url.c_str());
  Set(CURLOPT_NOSIGNAL, 1L);
  Set(CURLOPT_ERRORBUFFER, error_.data());
  // Otherwise the handle's cleanup closes the connection, where nothing can cancel the wait.
  Set(CURLOPT_FORBID_REUSE, 1L);
#if CURL_AT_LEAST_VERSION(7, 87, 0)
  Set(CURLOPT_QUICK_EXIT, 1L);  // A cancelled request does not wait for the resolver.
#endif
  if (!ca.empty()) {
    curl_blob pem{const_cast<char*>(ca.data()), ca.size(), CURL_BLOB_COPY};
    Set(CURLOPT_CAINFO_BLOB, &pem);
    Set(CURLOPT_CAPATH, nullptr);
  }
  Set(CURLOPT_NOPROGRESS, 0L);
  Set(CURLOPT_XFERINFODATA, this);
  Set(
      CURLOPT_XFERINFOFUNCTION, +[](void* data, curl_off_t, curl_off_t, curl_off_t, curl_off_t) {
        const auto& self = *static_cast<const Transfer*>(data);
        return self.cancellation_.IsCancelled() || (self.is_finished_ && self.is_finished_()) ? 1
                                                                                              : 0;
      });
  Set(CURLOPT_READDATA, this);
  Set(
      CURLOPT_READFUNCTION, +[](char* buffer, size_t, size_t size, void* data) -> size_t {
        auto& self = *static_cast<Transfer*>(data);
        if (!self.cancellation_.Commit()) return CURL_READFUNC_ABORT;
        const size_t copied = self.unsent_.copy(buffer, size);
        self.unsent_.remove_prefix(copied);
        return copied;
      });
  Set(CURLOPT_WRITEFUNCTION, +[](char*, size_t, size_t size, void*) { return size; });
}

void Transfer::SetList(CURLoption option, const std::vector<std::string>& items) {
  for (const std::string& item : items)
    list_.reset(curl_slist_append(list_.release(), item.c_str()));
  Set(option, list_.get());
}

std::string Transfer::Run(std::function<bool()> is_finished) {
  is_finished_ = std::move(is_finished);
  const CURLcode result = curl_easy_perform(handle_.get());
  if (result == CURLE_OK) return "";
  if (result == CURLE_USE_SSL_FAILED) return "it offers no STARTTLS, which a login or `ca` needs";
  if (result != CURLE_PEER_FAILED_VERIFICATION) return curl_easy_strerror(result);
  // Some services put a webhook's secret in the host name, which an error about the name quotes.
  const std::string error = error_.data();
  return OneLine(error.substr(0, error.find(" '"))) +
         " (for a private CA, set `ca` to the file of its certificate)";
}

Url::Url(const std::string& text) { Set(CURLUPART_URL, text); }

std::string Url::Get(CURLUPart part, unsigned flags) const {
  char* found = nullptr;
  curl_url_get(handle_.get(), part, &found, flags);
  const std::unique_ptr<char, void (*)(void*)> owner(found, curl_free);
  return found != nullptr ? found : "";
}

void Url::Set(CURLUPart part, const std::string& text) {
  curl_url_set(handle_.get(), part, text.empty() ? nullptr : text.c_str(), 0);
}

std::string Url::Origin() const {
  return absl::StrCat(Get(CURLUPART_SCHEME), "://", Get(CURLUPART_HOST), ":",
                      Get(CURLUPART_PORT, CURLU_DEFAULT_PORT));
}

}  // namespace treefall::alerts
