#include "daemon/service/limits/encodings.h"

#include <brotli/decode.h>
#include <zlib.h>
#include <zstd.h>

#include <algorithm>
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
constexpr size_t kMaxUnmeasuredBytes = size_t{2} << 20;

enum class Step { kMore, kDone, kDamaged };

// Takes a decoder's output, and keeps it unless there is more than `max_kept_bytes`.
struct Output {
  Admission::Reservation& reservation;
  size_t stop_after_bytes;
  size_t max_kept_bytes;
  size_t size = 0;
  std::string kept;
};

// Runs a decoder to its end. `step` writes into a buffer of kStepBytes, and sets `left` to the
// number of bytes that it did not use.
absl::Status Drain(const char* name, Output& out,
                   absl::FunctionRef<Step(uint8_t*, size_t& left)> step) {
  uint8_t buffer[kStepBytes];
  for (Step state = Step::kMore; state != Step::kDone && out.size < out.stop_after_bytes;) {
    size_t left = kStepBytes;
    state = step(buffer, left);
    if (state == Step::kDamaged)
      return absl::InvalidArgumentError(absl::StrCat("the body is no whole ", name, " stream"));
    out.size += kStepBytes - left;
    if (const size_t limit = out.reservation.max_request_bytes(); out.size > limit) {
      return TooLargeError(absl::StrCat(
          "decompressed, the body is larger than max-request-bytes, which is ", limit));
    }
    if (out.size > out.max_kept_bytes) continue;
    // The string is about to double its capacity.
    if (out.size > out.kept.capacity())
      TREEFALL_TRY(out.reservation.Grow(2 * out.size - out.kept.capacity()));
    out.kept.append(reinterpret_cast<const char*>(buffer), kStepBytes - left);
  }
  return absl::OkStatus();
}

absl::Status Inflate(std::string_view body, const char* name, int window_bits, Output& out) {
  z_stream stream{};
  if (inflateInit2(&stream, window_bits) != Z_OK) return absl::UnavailableError("out of memory");
  const std::unique_ptr<z_stream, int (*)(z_stream*)> cleanup(&stream, inflateEnd);
  stream.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(body.data()));
  stream.avail_in = body.size();
  return Drain(name, out, [&](uint8_t* buffer, size_t& left) {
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

absl::Status DecodeBrotli(std::string_view body, Output& out) {
  BrotliMemory memory{out.reservation};
  const std::unique_ptr<BrotliDecoderState, void (*)(BrotliDecoderState*)> state(
      BrotliDecoderCreateInstance(BrotliMemory::Allocate, BrotliMemory::Free, &memory),
      BrotliDecoderDestroyInstance);
  TREEFALL_TRY(memory.status);
  const auto* next = reinterpret_cast<const uint8_t*>(body.data());
  size_t unread = body.size();
  absl::Status status = Drain("Brotli", out, [&](uint8_t* buffer, size_t& left) {
    const auto result =
        BrotliDecoderDecompressStream(state.get(), &unread, &next, &left, &buffer, nullptr);
    if (result == BROTLI_DECODER_RESULT_NEEDS_MORE_OUTPUT) return Step::kMore;
    return result == BROTLI_DECODER_RESULT_SUCCESS ? Step::kDone : Step::kDamaged;
  });
  TREEFALL_TRY(memory.status);
  return status;
}

absl::Status DecodeZstd(std::string_view body, Output& out) {
  const std::unique_ptr<ZSTD_DCtx, size_t (*)(ZSTD_DCtx*)> state(ZSTD_createDCtx(), ZSTD_freeDCtx);
  ZSTD_inBuffer in{body.data(), body.size(), 0};
  size_t reserved_bytes = 0;
  absl::Status reserved;
  absl::Status status = Drain("zstd", out, [&](uint8_t* buffer, size_t& left) {
    ZSTD_outBuffer written{buffer, left, 0};
    const size_t wanted = ZSTD_decompressStream(state.get(), &written, &in);
    left -= written.pos;
    // A frame's header chooses the window, of up to 128 MiB. Only the output is written into it.
    const size_t bytes = std::min(ZSTD_sizeof_DCtx(state.get()), out.size + kStepBytes);
    if (bytes > reserved_bytes)
      reserved = out.reservation.Grow(bytes - std::exchange(reserved_bytes, bytes));
    if (ZSTD_isError(wanted) != 0 || !reserved.ok()) return Step::kDamaged;
    if (in.pos < in.size) return Step::kMore;
    return wanted == 0 ? Step::kDone : left == 0 ? Step::kMore : Step::kDamaged;
  });
  TREEFALL_TRY(reserved);
  return status;
}

absl::Status Decode(std::string_view body, const std::string& name, Output& out) {
  constexpr int kWrapped = MAX_WBITS + 32, kRaw = -MAX_WBITS;
  if (name == "gzip" || name == "x-gzip") return Inflate(body, "gzip", kWrapped, out);
  if (name == "br") return DecodeBrotli(body, out);
  if (name == "zstd") return DecodeZstd(body, out);
  if (name == "deflate") {
    absl::Status status = Inflate(body, "deflate", kWrapped, out);
    if (!absl::IsInvalidArgument(status)) return status;
    out.size = 0;
    out.kept.clear();
    return Inflate(body, "deflate", kRaw, out);
  }
  return absl::InvalidArgumentError(absl::StrCat("the Content-Encoding '",
                                                 absl::CHexEscape(name.substr(0, 40)),
                                                 "' is none of gzip, deflate, br and zstd"));
}

}  // namespace

absl::StatusOr<std::string> Decompress(std::string_view body, const std::string& encoding,
                                       Admission::Reservation& reservation,
                                       size_t stop_after_bytes) {
  const std::string name = absl::AsciiStrToLower(encoding);
  if (name.empty() || name == "identity") {
    body = body.substr(0, stop_after_bytes);
    TREEFALL_TRY(reservation.Grow(body.size()));
    return std::string(body);
  }
  // A large output is measured first, and then decoded again into a string of its exact size. A
  // body over the limit therefore takes no memory. A growing string would leave its earlier buffers
  // in the allocator's arena for this thread, where no reservation counts them.
  Output out{reservation, stop_after_bytes, kMaxUnmeasuredBytes};
  TREEFALL_TRY(Decode(body, name, out));
  if (out.size <= out.max_kept_bytes) return std::move(out.kept);
  TREEFALL_TRY(reservation.Grow(out.size));
  Output whole{reservation, stop_after_bytes, out.size};
  whole.kept.reserve(out.size);
  TREEFALL_TRY(Decode(body, name, whole));
  return std::move(whole.kept);
}

}  // namespace treefall
