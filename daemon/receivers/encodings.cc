#include "daemon/receivers/encodings.h"

#include <brotli/decode.h>
#include <zlib.h>
#include <zstd.h>

#include <memory>

#include "absl/functional/function_ref.h"
#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"

namespace treefall::receivers {
namespace {

constexpr size_t kStepBytes = size_t{32} << 10;

enum class Step { kMore, kDone, kDamaged };

// `step` fills the start of a buffer of kStepBytes, and says how much of it is left.
absl::StatusOr<std::string> Drain(const char* name, size_t most,
                                  absl::FunctionRef<Step(uint8_t*, size_t& left)> step) {
  std::string out;
  uint8_t buffer[kStepBytes];
  for (Step state = Step::kMore; state != Step::kDone;) {
    size_t left = kStepBytes;
    state = step(buffer, left);
    if (state == Step::kDamaged)
      return absl::InvalidArgumentError(absl::StrCat("the body is no whole ", name, " stream"));
    out.append(reinterpret_cast<const char*>(buffer), kStepBytes - left);
    if (out.size() > most) {
      return absl::ResourceExhaustedError(
          absl::StrCat("the body is over ", most, " bytes once it is decompressed"));
    }
  }
  return out;
}

absl::StatusOr<std::string> Inflate(std::string_view body, const char* name, int window_bits,
                                    size_t most) {
  z_stream stream{};
  if (inflateInit2(&stream, window_bits) != Z_OK) return absl::UnavailableError("out of memory");
  const std::unique_ptr<z_stream, int (*)(z_stream*)> ender(&stream, inflateEnd);
  stream.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(body.data()));
  stream.avail_in = body.size();
  return Drain(name, most, [&](uint8_t* buffer, size_t& left) {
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

absl::StatusOr<std::string> Unbrotli(std::string_view body, size_t most) {
  const std::unique_ptr<BrotliDecoderState, void (*)(BrotliDecoderState*)> state(
      BrotliDecoderCreateInstance(nullptr, nullptr, nullptr), BrotliDecoderDestroyInstance);
  const auto* next = reinterpret_cast<const uint8_t*>(body.data());
  size_t unread = body.size();
  return Drain("Brotli", most, [&](uint8_t* buffer, size_t& left) {
    const auto result =
        BrotliDecoderDecompressStream(state.get(), &unread, &next, &left, &buffer, nullptr);
    if (result == BROTLI_DECODER_RESULT_NEEDS_MORE_OUTPUT) return Step::kMore;
    return result == BROTLI_DECODER_RESULT_SUCCESS ? Step::kDone : Step::kDamaged;
  });
}

absl::StatusOr<std::string> Unzstd(std::string_view body, size_t most) {
  const std::unique_ptr<ZSTD_DCtx, size_t (*)(ZSTD_DCtx*)> state(ZSTD_createDCtx(), ZSTD_freeDCtx);
  ZSTD_inBuffer in{body.data(), body.size(), 0};
  return Drain("zstd", most, [&](uint8_t* buffer, size_t& left) {
    ZSTD_outBuffer out{buffer, left, 0};
    const size_t wanted = ZSTD_decompressStream(state.get(), &out, &in);
    left -= out.pos;
    if (ZSTD_isError(wanted) != 0) return Step::kDamaged;
    if (in.pos < in.size) return Step::kMore;
    return wanted == 0 ? Step::kDone : left == 0 ? Step::kMore : Step::kDamaged;
  });
}

}  // namespace

absl::StatusOr<std::string> Decode(std::string_view body, const std::string& encoding,
                                   size_t most) {
  constexpr int kWrapped = MAX_WBITS + 32, kRaw = -MAX_WBITS;
  const std::string name = absl::AsciiStrToLower(encoding);
  if (name.empty() || name == "identity") return std::string(body);
  if (name == "gzip" || name == "x-gzip") return Inflate(body, "gzip", kWrapped, most);
  if (name == "br") return Unbrotli(body, most);
  if (name == "zstd") return Unzstd(body, most);
  if (name == "deflate") {
    absl::StatusOr<std::string> out = Inflate(body, "deflate", kWrapped, most);
    if (absl::IsInvalidArgument(out.status())) out = Inflate(body, "deflate", kRaw, most);
    return out;
  }
  return absl::InvalidArgumentError(absl::StrCat("the Content-Encoding '",
                                                 absl::CHexEscape(name.substr(0, 40)),
                                                 "' is none of gzip, deflate, br and zstd"));
}

}  // namespace treefall::receivers
