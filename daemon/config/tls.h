#pragma once

#include <string>

#include "absl/status/statusor.h"

namespace treefall {

// What both ports show, in PEM. Both are empty where they speak no TLS.
struct Certificate {
  std::string chain;
  std::string key;

  bool empty() const { return chain.empty(); }
};

// InvalidArgument unless it has a certificate, and the key to that with no passphrase.
absl::Status CheckCertificate(const Certificate& certificate);

}  // namespace treefall
