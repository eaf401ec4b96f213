#include "agent/spool/shared_sources.h"

#include <sys/stat.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "agent/spool/format.h"

namespace treefall::spool {

std::string HashOfCode(std::string_view code) {
  const uint64_t hash = XXH3_64bits(code.data(), code.size());
  return {reinterpret_cast<const char*>(&hash), kCodeHashBytes};
}

std::string SharedSourcePath(const std::string& folder, std::string_view hash) {
  return (folder + "/" + HexBytes(hash)).append(kSourceSuffix);
}

bool HasSharedSource(const std::string& path, std::string_view source) {
  struct stat status{};
  return stat(path.c_str(), &status) == 0 && std::cmp_equal(status.st_size, source.size());
}

bool WriteSharedSource(const std::string& path, std::string_view source) {
  const auto fill = [&](char* data) { source.copy(data, source.size()); };
  return CreateFile(path, source.size(), fill).has_value();
}

std::string ReadSharedSource(const std::string& path) {
  const std::optional<Mapping> file = MapFile(path, 1);
  if (!file) return {};
  return std::string(file->data(), file->size());
}

}  // namespace treefall::spool
