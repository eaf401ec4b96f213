#include "ui-cli/import/log_file.h"

#include <poll.h>
#include <unistd.h>
#include <zlib.h>

#include <cerrno>
#include <chrono>
#include <cstring>
#include <optional>
#include <string>
#include <utility>

#include "common/text/unicode.h"

namespace treefall::cli {
namespace {

constexpr size_t kStepBytes = size_t{256} << 10;
constexpr size_t kTellingBytes = 4;
constexpr std::chrono::milliseconds kQuiet(1000);

// Finds the encoding by a byte-order mark, or by the zeros beside a first letter.
class Widener {
 public:
  // The result lasts until the next call.
  std::string_view Add(std::string_view bytes) {
    if (unit_ == 1) return bytes;
    rest_ += bytes;
    if (unit_ == 0 && rest_.size() < kTellingBytes) return {};
    if (unit_ == 0) Detect();
    if (unit_ == 1) return rest_;
    std::u32string characters;
    size_t at = 0;
    for (; at + unit_ <= rest_.size(); at += unit_) {
      char32_t code = UnitAt(at);
      if (unit_ == 2 && code >> 10 == 0xd800 >> 10) {
        if (at + 4 > rest_.size()) break;
        if (const char32_t low = UnitAt(at + 2); low >> 10 == 0xdc00 >> 10) {
          code = 0x10000 + ((code & 0x3ff) << 10) + (low & 0x3ff);
          at += 2;
        }
      }
      characters += code < kStrayByteBase ? code : U'\ufffd';
    }
    rest_.erase(0, at);
    return text_ = EncodeText(characters);
  }

 private:
  void Detect() {
    for (const size_t unit : {4, 2}) {
      for (const bool is_big_endian : {false, true}) {
        unit_ = unit;
        is_big_endian_ = is_big_endian;
        const auto is_ascii = [&](size_t at) { return UnitAt(at) > 0 && UnitAt(at) < 0x80; };
        if (UnitAt(0) == 0xfeff || (is_ascii(0) && (unit == 4 || is_ascii(2)))) return;
      }
    }
    unit_ = 1;
  }

  char32_t UnitAt(size_t at) const {
    char32_t code = 0;
    for (size_t i = 0; i < unit_; ++i) {
      code =
          code << 8 | static_cast<unsigned char>(rest_[at + (is_big_endian_ ? i : unit_ - 1 - i)]);
    }
    return code;
  }

  size_t unit_ = 0;
  bool is_big_endian_ = false;
  std::string rest_, text_;
};

class Reader {
 public:
  explicit Reader(const LogSink& sink) : sink_(sink) { inflateInit2(&zip_, MAX_WBITS + 16); }
  Reader(const Reader&) = delete;
  Reader& operator=(const Reader&) = delete;
  ~Reader() { inflateEnd(&zip_); }

  absl::Status Add(std::string_view bytes) {
    if (!is_zipped_) {
      start_ += bytes;
      if (start_.size() < kTellingBytes) return absl::OkStatus();
      for (const char* magic : {"\x28\xb5\x2f\xfd",
                                "\xfd"
                                "7zX",
                                "BZh9", "PK\3\4"}) {
        if (start_.starts_with(magic))
          return absl::InvalidArgumentError(
              "it is compressed, but not with gzip; pipe it in decompressed");
      }
      is_zipped_ = start_.starts_with("\x1f\x8b");
      bytes = start_;
    }
    return *is_zipped_ ? Inflate(bytes) : sink_.on_text(widener_.Add(bytes), bytes.size());
  }

  absl::Status Finish() const {
    return is_in_member_ ? absl::DataLossError("its gzip stream is cut off") : absl::OkStatus();
  }

 private:
  absl::Status Inflate(std::string_view bytes) {
    zip_.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(bytes.data()));
    zip_.avail_in = bytes.size();
    for (size_t uncounted = bytes.size();
         zip_.avail_in > 0 || (is_in_member_ && zip_.avail_out == 0);) {
      if (!is_in_member_ && *zip_.next_in == 0) break;  // Padding.
      zip_.next_out = reinterpret_cast<Bytef*>(inflated_.data());
      zip_.avail_out = inflated_.size();
      const int result = inflate(&zip_, Z_NO_FLUSH);
      const std::string_view text(inflated_.data(), inflated_.size() - zip_.avail_out);
      if (absl::Status taken = sink_.on_text(widener_.Add(text), std::exchange(uncounted, 0));
          !taken.ok())
        return taken;
      is_in_member_ = result != Z_STREAM_END;
      if (result == Z_STREAM_END) inflateReset(&zip_);
      if (result < 0 && result != Z_BUF_ERROR)
        return absl::DataLossError("its gzip stream is damaged");
    }
    return absl::OkStatus();
  }

  const LogSink& sink_;
  std::string start_;
  std::optional<bool> is_zipped_;
  z_stream zip_{};
  bool is_in_member_ = false;
  std::string inflated_ = std::string(kStepBytes, '\0');
  Widener widener_;
};

}  // namespace

absl::Status ReadLog(int descriptor, const LogSink& sink) {
  using Clock = std::chrono::steady_clock;
  Reader reader(sink);
  std::string buffer(kStepBytes, '\0');
  Clock::time_point told = Clock::now();
  absl::Status status;
  while (status.ok()) {
    pollfd waiting{.fd = descriptor, .events = POLLIN};
    const bool is_quiet = poll(&waiting, 1, static_cast<int>(kQuiet.count())) == 0;
    if (is_quiet || Clock::now() - told > kQuiet) {
      status = sink.on_wait(is_quiet);
      told = Clock::now();
      continue;
    }
    const ssize_t size = read(descriptor, buffer.data(), buffer.size());
    if (size == 0) return reader.Finish();
    if (size > 0) status = reader.Add({buffer.data(), static_cast<size_t>(size)});
    if (size < 0 && errno != EINTR && errno != EAGAIN)
      return absl::DataLossError(std::strerror(errno));
  }
  return status;
}

}  // namespace treefall::cli
