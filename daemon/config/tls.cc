#include "daemon/config/tls.h"

#include <openssl/pem.h>
#include <openssl/x509.h>

#include <memory>

namespace treefall {
namespace {

template <typename Object>
auto Read(const std::string& pem, Object* (*read)(BIO*, Object**, pem_password_cb*, void*),
          void (*release)(Object*)) {
  const std::unique_ptr<BIO, int (*)(BIO*)> text(BIO_new_mem_buf(pem.data(), std::ssize(pem)),
                                                 BIO_free);
  const auto no_passphrase = [](char*, int, int, void*) { return -1; };
  return std::unique_ptr<Object, void (*)(Object*)>(
      read(text.get(), nullptr, no_passphrase, nullptr), release);
}

}  // namespace

absl::Status CheckCertificate(const Certificate& certificate) {
  const auto leaf = Read(certificate.chain, PEM_read_bio_X509, X509_free);
  const auto key = Read(certificate.key, PEM_read_bio_PrivateKey, EVP_PKEY_free);
  if (leaf == nullptr)
    return absl::InvalidArgumentError("tls-cert must name a file with a certificate in PEM");
  if (key == nullptr) {
    return absl::InvalidArgumentError(
        "tls-key must name a file with a private key in PEM, with no passphrase");
  }
  if (X509_check_private_key(leaf.get(), key.get()) != 1) {
    return absl::InvalidArgumentError(
        "tls-key is not the key of the first certificate in tls-cert; the daemon's own comes "
        "first");
  }
  return absl::OkStatus();
}

}  // namespace treefall
