#pragma once

#include <chrono>
#include <mutex>
#include <string>
#include <string_view>
#include <vector>

#include "storage/clickhouse/db/options.h"

namespace treefall::clickhouse {

struct Reply {
  enum class Kind {
    kOk,
    kRefused,      // `text` is ClickHouse's error, with its `code`.
    kUnreachable,  // `text` says why. What was sent may have run.
    kAbandoned,
  };

  Kind kind;
  std::string text;
  int code = 0;
};

// The HTTP port of one node, with connections that are kept open. Any thread may use it.
class Http {
 public:
  // `options` must outlive it.
  Http(const std::string& address, const ClickHouseOptions& options);
  Http(const Http&) = delete;
  Http& operator=(const Http&) = delete;
  ~Http();

  Reply Post(const std::string& parameters, std::string_view body, std::chrono::seconds patience,
             bool may_be_abandoned, bool may_repeat);

 private:
  void* TakeHandle();

  const std::string url_;
  const ClickHouseOptions& options_;
  std::mutex mutex_;
  std::vector<void*> idle_;
};

std::string UrlEncoded(std::string_view text);

}  // namespace treefall::clickhouse
