#include "daemon/config/address.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <openssl/pem.h>
#include <openssl/x509.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <memory>
#include <system_error>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "common/text/quote.h"

namespace treefall {
namespace {

using AddressList = std::unique_ptr<addrinfo, decltype(&freeaddrinfo)>;

// Null if the host is unknown.
AddressList LookUp(const std::string& host, uint16_t port) {
  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* list = nullptr;
  const int failure = getaddrinfo(host.c_str(), std::to_string(port).c_str(), &hints, &list);
  return {failure == 0 ? list : nullptr, &freeaddrinfo};
}

const char* AdviceFor(int error) {
  switch (error) {
    case EADDRINUSE:
      return "the port is taken: stop the program that has it, or give another port in ";
    case EADDRNOTAVAIL:
      return "give an address of this machine in ";
    case EACCES:
      return "give a port above 1023 in ";
    default:
      return "check ";
  }
}

template <typename Object>
auto ReadPem(const std::string& pem, Object* (*read)(BIO*, Object**, pem_password_cb*, void*),
             void (*release)(Object*)) {
  const std::unique_ptr<BIO, int (*)(BIO*)> text(BIO_new_mem_buf(pem.data(), std::ssize(pem)),
                                                 BIO_free);
  const auto no_passphrase = [](char*, int, int, void*) { return -1; };
  return std::unique_ptr<Object, void (*)(Object*)>(
      read(text.get(), nullptr, no_passphrase, nullptr), release);
}

}  // namespace

std::string Address::Text() const {
  return absl::StrContains(ip, ':') ? absl::StrCat("[", ip, "]:", port)
                                    : absl::StrCat(ip, ":", port);
}

bool Address::IsLoopback() const {
  return ip.starts_with("127.") || ip == "::1" || ip.starts_with("::ffff:127.");
}

absl::StatusOr<Address> ResolveAddress(const std::string& text) {
  const size_t colon = text.rfind(':');
  std::string host = text.substr(0, colon);
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (bracketed) host = host.substr(1, host.size() - 2);
  uint32_t port = 0;
  if (colon == std::string::npos || host.empty() || (!bracketed && absl::StrContains(host, ':')) ||
      !std::ranges::all_of(text, absl::ascii_isgraph) ||
      !absl::SimpleAtoi(text.substr(colon + 1), &port) || port > UINT16_MAX) {
    return absl::InvalidArgumentError(absl::StrCat(
        Quote(text), " is no address; write HOST:PORT, such as 127.0.0.1:7411 or [::1]:7411"));
  }

  const AddressList list = LookUp(host, port);
  const addrinfo* chosen = list.get();
  while (chosen != nullptr && chosen->ai_family != AF_INET) chosen = chosen->ai_next;
  if (chosen == nullptr) chosen = list.get();
  char ip[NI_MAXHOST];
  if (chosen == nullptr || getnameinfo(chosen->ai_addr, chosen->ai_addrlen, ip, sizeof(ip), nullptr,
                                       0, NI_NUMERICHOST) != 0) {
    return absl::InvalidArgumentError(absl::StrCat(
        "the host ", Quote(host), " is unknown; give a name or an address of this machine"));
  }
  return Address{ip, static_cast<uint16_t>(port)};
}

std::string AuthorityOf(std::string_view address) {
  if (const size_t scheme = address.find("://"); scheme != address.npos) {
    address.remove_prefix(scheme + 3);
  }
  return absl::AsciiStrToLower(std::string(address.substr(0, address.find('/'))));
}

std::string HostOf(std::string_view address) {
  const std::string authority = AuthorityOf(address);
  if (authority.starts_with('[')) return authority.substr(1, authority.find(']') - 1);
  return authority.substr(0, authority.find(':'));
}

std::string PathOf(std::string_view url) {
  const size_t slash = url.find('/', url.find("://") + 3);
  return slash == url.npos ? "" : std::string(url.substr(slash));
}

bool IsLoopbackHost(const std::string& host) {
  in6_addr number{};
  const bool is_ip = inet_pton(AF_INET, host.c_str(), &number) == 1 ||
                     inet_pton(AF_INET6, host.c_str(), &number) == 1;
  return is_ip ? Address{host}.IsLoopback() : host == "localhost" || host.ends_with(".localhost");
}

int ProbeListen(const Address& address) {
  const AddressList list = LookUp(address.ip, address.port);
  if (list == nullptr) return EADDRNOTAVAIL;
  const int probe = socket(list->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (probe < 0) return errno;
  const int on = 1;
  setsockopt(probe, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));
  const int error = bind(probe, list->ai_addr, list->ai_addrlen) == 0 ? 0 : errno;
  close(probe);
  return error;
}

absl::Status ListenError(const Address& address, const char* flag, int error) {
  return absl::FailedPreconditionError(absl::StrCat("cannot listen on ", address.Text(), " (",
                                                    std::generic_category().message(error), "); ",
                                                    AdviceFor(error), flag));
}

absl::Status CheckCertificate(const Certificate& certificate) {
  const auto leaf = ReadPem(certificate.chain, PEM_read_bio_X509, X509_free);
  const auto key = ReadPem(certificate.key, PEM_read_bio_PrivateKey, EVP_PKEY_free);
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
