#include "ui-cli/upload/text.h"

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdio>
#include <cstring>
#include <filesystem>
#include <memory>
#include <optional>
#include <string_view>
#include <utility>

#include "absl/strings/str_cat.h"
#include "analysis/graph/validate.h"
#include "analysis/symbols/split_dwarf.h"
#include "common/text/unicode.h"

namespace treefall::cli {
namespace {

constexpr size_t kBlockBytes = 64 << 10;
constexpr size_t kSniffedBytes = 8 << 10;
constexpr size_t kMaxCharacterBytes = 4;
constexpr char32_t kReplacement = 0xFFFD;

struct EncodingInfo {
  Encoding encoding;
  std::string_view mark;
  size_t unit_bytes;
  bool big_endian = false;
};

// UTF-32's mark starts with UTF-16's, so it comes first.
constexpr std::array<EncodingInfo, 6> kEncodings = {
    {{Encoding::kUtf32Le, {"\xFF\xFE\0\0", 4}, 4},
     {Encoding::kUtf32Be, {"\0\0\xFE\xFF", 4}, 4, true},
     {Encoding::kUtf16Le, "\xFF\xFE", 2},
     {Encoding::kUtf16Be, "\xFE\xFF", 2, true},
     {Encoding::kUtf8, "\xEF\xBB\xBF", 1},
     {Encoding::kLatin1, "\xEF\xBB\xBF", 1}}};

// Consumes what it can from the front of `bytes`. The rest is offered again, unless this is the
// `last` call. Returning false stops the reading.
using BlockReceiver = std::function<bool(std::string_view& bytes, bool last)>;

absl::Status ReadBlocks(const std::string& path, const BlockReceiver& receive) {
  const auto failure = [&] {
    return absl::NotFoundError(absl::StrCat("cannot read ", path, ": ", std::strerror(errno)));
  };
  const std::unique_ptr<FILE, int (*)(FILE*)> file(std::fopen(path.c_str(), "rbe"), &std::fclose);
  if (file == nullptr) return failure();
  std::string buffer;
  for (bool last = false; !last;) {
    const size_t kept = buffer.size();
    buffer.resize(kept + kBlockBytes);
    const size_t got = std::fread(buffer.data() + kept, 1, kBlockBytes, file.get());
    if (std::ferror(file.get()) != 0) return failure();
    buffer.resize(kept + got);
    last = got < kBlockBytes;
    std::string_view bytes = buffer;
    if (!receive(bytes, last)) break;
    buffer.erase(0, buffer.size() - bytes.size());
  }
  return absl::OkStatus();
}

// Whether the next character is complete, or no more bytes will come.
bool HasCharacter(std::string_view bytes, bool last) {
  return bytes.size() >= (last ? 1 : kMaxCharacterBytes);
}

bool SkipValidUtf8(std::string_view& bytes, bool last) {
  while (HasCharacter(bytes, last)) {
    if (static_cast<unsigned char>(bytes.front()) < 0x80) {
      bytes.remove_prefix(1);
      continue;
    }
    const DecodedChar next = DecodeChar(bytes);
    if (IsStrayByte(next.code) || IsSurrogate(next.code)) return false;
    bytes.remove_prefix(next.bytes);
  }
  return true;
}

char32_t TakeUnit(std::string_view& bytes, const EncodingInfo& info) {
  const size_t size = std::min(info.unit_bytes, bytes.size());
  char32_t unit = 0;
  for (size_t i = 0; i < size; ++i) {
    unit = unit << 8 | static_cast<unsigned char>(bytes[info.big_endian ? i : size - 1 - i]);
  }
  bytes.remove_prefix(size);
  return size == info.unit_bytes ? unit : kReplacement;
}

char32_t TakeCharacter(std::string_view& bytes, const EncodingInfo& info) {
  const char32_t unit = TakeUnit(bytes, info);
  if (!IsSurrogate(unit)) return unit < kStrayByteBase ? unit : kReplacement;
  std::string_view rest = bytes;
  const char32_t low = TakeUnit(rest, info);
  if (unit >= 0xDC00 || low < 0xDC00 || !IsSurrogate(low)) return kReplacement;
  bytes = rest;
  return 0x10000 + ((unit - 0xD800) << 10) + (low - 0xDC00);
}

void AppendAsUtf8(std::string_view& bytes, bool last, const EncodingInfo& info, std::string& text) {
  if (info.encoding == Encoding::kUtf8) {
    text += bytes;
    bytes = {};
    return;
  }
  std::u32string characters;
  while (HasCharacter(bytes, last)) characters += TakeCharacter(bytes, info);
  text += EncodeText(characters);
}

std::optional<Encoding> SniffEncoding(std::string_view bytes) {
  for (const EncodingInfo& info : kEncodings) {
    if (info.unit_bytes > 1 && bytes.starts_with(info.mark)) return info.encoding;
  }
  if (bytes.substr(0, kSniffedBytes).find('\0') != bytes.npos) return Encoding::kBinary;
  return std::nullopt;
}

bool IsDebugFile(const std::string& path, bool takes_stripped) {
  const absl::StatusOr<ElfFile> file = ElfFile::Open(path);
  if (!file.ok()) return false;
  return file->BuildId().empty() ? !SplitUnitIds(*file).empty()
                                 : takes_stripped || file->HasSymbols();
}

absl::Status TooLarge(const std::string& path) {
  return absl::OutOfRangeError(
      absl::StrCat(path, " is over the limit of 2 GiB a file; leave it out"));
}

}  // namespace

absl::StatusOr<Encoding> DetectEncoding(const std::string& path, bool takes_stripped) {
  std::error_code unknown;
  const bool too_large = std::filesystem::file_size(path, unknown) > kMaxUploadBytes && !unknown;
  std::optional<Encoding> found;
  bool first = true;
  absl::Status read = ReadBlocks(path, [&](std::string_view& bytes, bool last) {
    if (std::exchange(first, false)) found = SniffEncoding(bytes);
    if (!found && !SkipValidUtf8(bytes, last)) found = Encoding::kLatin1;
    return !found && !too_large;
  });
  if (!read.ok()) return read;
  if (found == Encoding::kBinary && IsDebugFile(path, takes_stripped)) found = Encoding::kDebugFile;
  if (too_large && found != Encoding::kBinary) return TooLarge(path);
  return found.value_or(Encoding::kUtf8);
}

absl::Status ReadChunks(const std::string& path, Encoding encoding, size_t chunk_bytes,
                        const std::function<absl::Status(v1::Source)>& receive) {
  const auto known = std::ranges::find(kEncodings, encoding, &EncodingInfo::encoding);
  const EncodingInfo info =
      known == kEncodings.end() ? EncodingInfo{Encoding::kUtf8, "", 1} : *known;
  std::string text;
  uint64_t total = 0;
  const auto emit_chunk = [&] {
    v1::Source chunk;
    chunk.set_text(text.substr(0, chunk_bytes));
    text.erase(0, chunk_bytes);
    total += chunk.text().size();
    if (total > kMaxUploadBytes) return TooLarge(path);
    chunk.set_hash(SourceHash(chunk));
    return receive(std::move(chunk));
  };

  absl::Status status;
  bool first = true;
  absl::Status read = ReadBlocks(path, [&](std::string_view& bytes, bool last) {
    if (std::exchange(first, false) && bytes.starts_with(info.mark)) {
      bytes.remove_prefix(info.mark.size());
    }
    AppendAsUtf8(bytes, last, info, text);
    while (status.ok() && text.size() > chunk_bytes) status = emit_chunk();
    return status.ok();
  });
  status.Update(read);
  return status.ok() ? emit_chunk() : status;
}

}  // namespace treefall::cli
