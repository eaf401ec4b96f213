#include "daemon/service/access/secrets.h"

#include <openssl/rand.h>
#include <openssl/sha.h>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "daemon/service/access/grant.h"

namespace treefall {

absl::StatusOr<std::string> NewSecret(v1::Token::Role role, const std::string& project) {
  std::string random(20, '\0');
  if (RAND_bytes(reinterpret_cast<unsigned char*>(random.data()), std::ssize(random)) != 1) {
    return absl::InternalError("the system gives no random bytes");
  }
  return absl::StrCat("tf", std::string(1, RoleName(role)[0]), "_", absl::BytesToHexString(random),
                      project.empty() ? "" : "_",
                      absl::StrReplaceAll(project, {{"_", "__"}, {"-", "_d"}, {".", "_p"}}));
}

std::string HashOf(std::string_view secret) {
  std::string hash(SHA256_DIGEST_LENGTH, '\0');
  SHA256(reinterpret_cast<const unsigned char*>(secret.data()), secret.size(),
         reinterpret_cast<unsigned char*>(hash.data()));
  return hash;
}

std::string CookieOf(std::string_view secret) {
  return absl::BytesToHexString(HashOf(std::string("cookie\n").append(secret)));
}

}  // namespace treefall
