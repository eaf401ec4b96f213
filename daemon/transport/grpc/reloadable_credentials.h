// TLS credentials for a gRPC server, whose certificate can change while the server runs.
#pragma once

#include <grpc/grpc_security.h>
#include <grpcpp/security/server_credentials.h>

#include <mutex>
#include <optional>

#include "daemon/config/address.h"

namespace treefall {

// gRPC's C++ API can reload a certificate only by polling files, so this uses its C API. It serves
// one port, and must outlive the server. Thread-safe.
class ReloadableCredentials final : public grpc::ServerCredentials {
 public:
  // Connections that are open keep the certificate that they have.
  void Set(const Certificate& certificate) {
    const std::lock_guard lock(mutex_);
    pending_ = certificate;
  }

  void SetAuthMetadataProcessor(const std::shared_ptr<grpc::AuthMetadataProcessor>&) override {}

 private:
  int AddPortToServer(const std::string& address, grpc_server* server) override {
    grpc_server_credentials* credentials = grpc_ssl_server_credentials_create_with_options(
        grpc_ssl_server_credentials_create_options_using_config_fetcher(
            GRPC_SSL_DONT_REQUEST_CLIENT_CERTIFICATE, Fetch, this));
    const int port = grpc_server_add_http2_port(server, address.c_str(), credentials);
    grpc_server_credentials_release(credentials);
    return port;
  }

  // gRPC calls this before each handshake.
  static grpc_ssl_certificate_config_reload_status Fetch(
      void* credentials, grpc_ssl_server_certificate_config** config) {
    auto& self = *static_cast<ReloadableCredentials*>(credentials);
    const std::lock_guard lock(self.mutex_);
    if (!self.pending_) return GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_UNCHANGED;
    const grpc_ssl_pem_key_cert_pair pair{self.pending_->key.c_str(), self.pending_->chain.c_str()};
    // gRPC aborts without CA certificates for clients, though it asks no client for a certificate.
    *config = grpc_ssl_server_certificate_config_create(pair.cert_chain, &pair, 1);
    self.pending_.reset();
    return GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_NEW;
  }

  std::mutex mutex_;
  std::optional<Certificate> pending_;
};

}  // namespace treefall
