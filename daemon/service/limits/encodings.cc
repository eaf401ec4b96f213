#include "daemon/service/limits/encodings.h"

#include <brotli/decode.h>
#include <zlib.h>
#include <zstd.h>

#include <cstdlib>
#include <memory>
#include <utility>

#include "absl/functional/function_ref.h"
#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "daemon/service/limits/errors.h"

namespace treefall {
namespace {

constexpr size_t kStepBytes = size_t{32} << 10;

enum class Step { kMore, kDone, kDamaged };

// Collects a decoder's output. `step` writes into a buffer of kStepBytes, and sets `left` to the
// number of bytes that it did not use.
absl::StatusOr<std::string> Drain(const char* name, Admission::Reservation& reservation,
                                  size_t stop_after_bytes,
                                  absl::FunctionRef<Step(uint8_t*, size_t& left)> step) {
  std::string out;
  uint8_t buffer[kStepBytes];
  for (Step state = Step::kMore; state != Step::kDone && out.size() < stop_after_bytes;) {
    size_t left = kStepBytes;
    state = step(buffer, left);
    if (state == Step::kDamaged)
      return absl::InvalidArgumentError(absl::StrCat("the body is no whole ", name, " stream"));
    if (const size_t limit = reservation.max_request_bytes();
        out.size() + kStepBytes - left > limit) {
      return TooLargeError(absl::StrCat(
          "decompressed, the body is larger than max-request-bytes, which is ", limit));
    }
    // Reserve twice the output: once for the result, and once for the decoder's window.
    TREEFALL_TRY(reservation.Grow(2 * (kStepBytes - left)));
    out.append(reinterpret_cast<const char*>(buffer), kStepBytes - left);
  }
  return out;
}

absl::StatusOr<std::string> Inflate(std::string_view body, const char* name, int window_bits,
                                    Admission::Reservation& reservation, size_t stop_after_bytes) {
  z_stream stream{};
  if (inflateInit2(&stream, window_bits) != Z_OK) return absl::UnavailableError("out of memory");
  const std::unique_ptr<z_stream, int (*)(z_stream*)> cleanup(&stream, inflateEnd);
  stream.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(body.data()));
  stream.avail_in = body.size();
  return Drain(name, reservation, stop_after_bytes, [&](uint8_t* buffer, size_t& left) {
    stream.next_out = buffer;
    stream.avail_out = left;
    int result = inflate(&stream, Z_NO_FLUSH);
    left = stream.avail_out;
    // A gzip stream may have several members.
    if (result == Z_STREAM_END && stream.avail_in > 0 && *stream.next_in == 0x1f)
      result = inflateReset(&stream);
    return result == Z_OK ? Step::kMore : result == Z_STREAM_END ? Step::kDone : Step::kDamaged;
  });
}

// Brotli fills a window of up to 16 MiB before it outputs anything, so its allocator reserves the
// memory.
struct BrotliMemory {
  static void* Allocate(void* self, size_t bytes) {
    auto& [reservation, largest, status] = *static_cast<BrotliMemory*>(self);
    if (bytes > largest) status.Update(reservation.Grow(bytes - std::exchange(largest, bytes)));
    return status.ok() ? std::malloc(bytes) : nullptr;
  }
  static void Free(void*, void* block) { std::free(block); }

  Admission::Reservation& reservation;
  size_t largest = 0;
  absl::Status status;
};

absl::StatusOr<std::string> DecodeBrotli(std::string_view body, Admission::Reservation& reservation,
                                         size_t stop_after_bytes) {
  BrotliMemory memory{reservation};
  const std::unique_ptr<BrotliDecoderState, void (*)(BrotliDecoderState*)> state(
      BrotliDecoderCreateInstance(BrotliMemory::Allocate, BrotliMemory::Free, &memory),
      BrotliDecoderDestroyInstance);
  TREEFALL_TRY(memory.status);
  const auto* next = reinterpret_cast<const uint8_t*>(body.data());
  size_t unread = body.size();
  absl::StatusOr<std::string> out =
      Drain("Brotli", reservation, stop_after_bytes, [&](uint8_t* buffer, size_t& left) {
        const auto result =
            BrotliDecoderDecompressStream(state.get(), &unread, &next, &left, &buffer, nullptr);
        if (result == BROTLI_DECODER_RESULT_NEEDS_MORE_OUTPUT) return Step::kMore;
        return result == BROTLI_DECODER_RESULT_SUCCESS ? Step::kDone : Step::kDamaged;
      });
  TREEFALL_TRY(memory.status);
  return out;
}

absl::StatusOr<std::string> DecodeZstd(std::string_view body, Admission::Reservation& reservation,
                                       size_t stop_after_bytes) {
  const std::unique_ptr<ZSTD_DCtx, size_t (*)(ZSTD_DCtx*)> state(ZSTD_createDCtx(), ZSTD_freeDCtx);
  ZSTD_inBuffer in{body.data(), body.size(), 0};
  return Drain("zstd", reservation, stop_after_bytes, [&](uint8_t* buffer, size_t& left) {
    ZSTD_outBuffer out{buffer, left, 0};
    const size_t wanted = ZSTD_decompressStream(state.get(), &out, &in);
    left -= out.pos;
    if (ZSTD_isError(wanted) != 0) return Step::kDamaged;
    if (in.pos < in.size) return Step::kMore;
    return wanted == 0 ? Step::kDone : left == 0 ? Step::kMore : Step::kDamaged;
  });
}

}  // namespace

absl::StatusOr<std::string> Decompress(std::string_view body, const std::string& encoding,
                                       Admission::Reservation& reservation,
                                       size_t stop_after_bytes) {
  constexpr int kWrapped = MAX_WBITS + 32, kRaw = -MAX_WBITS;
  const std::string name = absl::AsciiStrToLower(encoding);
  if (name.empty() || name == "identity") {
    body = body.substr(0, stop_after_bytes);
    TREEFALL_TRY(reservation.Grow(body.size()));
    return std::string(body);
  }
  if (name == "gzip" || name == "x-gzip")
    return Inflate(body, "gzip", kWrapped, reservation, stop_after_bytes);
  if (name == "br") return DecodeBrotli(body, reservation, stop_after_bytes);
  if (name == "zstd") return DecodeZstd(body, reservation, stop_after_bytes);
  if (name == "deflate") {
    absl::StatusOr<std::string> out =
        Inflate(body, "deflate", kWrapped, reservation, stop_after_bytes);
    if (absl::IsInvalidArgument(out.status()))
      out = Inflate(body, "deflate", kRaw, reservation, stop_after_bytes);
    return out;
  }
  return absl::InvalidArgumentError(absl::StrCat("the Content-Encoding '",
                                                 absl::CHexEscape(name.substr(0, 40)),
                                                 "' is none of gzip, deflate, br and zstd"));
}

}  // namespace treefall
