// What mail and webhooks share: a request of libcurl, its URL and its cancellation.
#pragma once

#include <curl/curl.h>

#include <array>
#include <atomic>
#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

namespace treefall::alerts {

// Lets another thread end a delivery. A delivery commits when it starts to send the message. From
// then on the receiver may have the message, so cancelling can cause a second copy.
class Cancellation {
 public:
  // Of these two, the first call wins. Commit returns whether the message may be sent.
  bool Commit() { return Decide(State::kCommitted); }
  void CancelIfUncommitted() { Decide(State::kCancelled); }

  void Cancel() { state_ = State::kCancelled; }
  bool IsCancelled() const { return state_ == State::kCancelled; }

 private:
  enum class State { kUndecided, kCommitted, kCancelled };

  bool Decide(State wanted) {
    State found = State::kUndecided;
    return state_.compare_exchange_strong(found, wanted) || found == wanted;
  }

  std::atomic<State> state_ = State::kUndecided;
};

// One request that uploads `body`. It notices a cancellation within a second.
class Transfer {
 public:
  // If `ca` is not empty, only its certificates are trusted. `body` must outlive this object.
  Transfer(const std::string& url, const std::string& ca, std::string_view body,
           Cancellation& cancellation);
  Transfer(const Transfer&) = delete;
  Transfer& operator=(const Transfer&) = delete;

  template <typename Value>
  void Set(CURLoption option, Value value) {
    curl_easy_setopt(handle_.get(), option, value);
  }
  // Sets the HTTP headers or the mail recipients. A transfer can have only one list.
  void SetList(CURLoption option, const std::vector<std::string>& items);

  // Returns why the request failed, without its URL, or an empty string. It ends the request early
  // once `is_finished` returns true.
  std::string Run(std::function<bool()> is_finished = nullptr);

  template <typename Value>
  Value Get(CURLINFO info) const {
    Value value{};
    curl_easy_getinfo(handle_.get(), info, &value);
    return value;
  }
  bool has_sent_body() const { return unsent_.empty(); }

 private:
  std::string_view unsent_;
  Cancellation& cancellation_;
  std::function<bool()> is_finished_;
  std::array<char, CURL_ERROR_SIZE> error_{};
  std::unique_ptr<curl_slist, void (*)(curl_slist*)> list_{nullptr, curl_slist_free_all};
  std::unique_ptr<CURL, void (*)(CURL*)> handle_{curl_easy_init(), curl_easy_cleanup};
};

// A URL as libcurl parses it.
class Url {
 public:
  explicit Url(const std::string& text);

  // Returns an empty string if the URL lacks the part, or is invalid.
  std::string Get(CURLUPart part, unsigned flags = 0) const;
  // An empty `text` removes the part.
  void Set(CURLUPart part, const std::string& text);
  // "https://example.com:443"
  std::string Origin() const;

 private:
  std::unique_ptr<CURLU, void (*)(CURLU*)> handle_{curl_url(), curl_url_cleanup};
};

}  // namespace treefall::alerts
