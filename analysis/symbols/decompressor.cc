#include "analysis/symbols/decompressor.h"

#include <lz4frame.h>
#include <lzma.h>
#include <zlib.h>
#include <zstd.h>

#include <string>

#include "common/status_macros.h"

namespace treefall {
namespace {

// A stream names the size of the history that it needs. This allows 1 GiB.
constexpr int kMaxWindowLog = 30;

class ZstdDecompressor final : public Decompressor {
 public:
  ZstdDecompressor() { ZSTD_DCtx_setParameter(context_, ZSTD_d_windowLogMax, kMaxWindowLog); }
  ~ZstdDecompressor() override { ZSTD_freeDCtx(context_); }

 private:
  Progress Step(std::string_view input, std::span<char> output) override {
    ZSTD_inBuffer in{input.data(), input.size(), 0};
    ZSTD_outBuffer out{output.data(), output.size(), 0};
    const size_t result = ZSTD_decompressStream(context_, &out, &in);
    return {in.pos, out.pos, result == 0,
            ZSTD_isError(result) != 0 ? ZSTD_getErrorName(result) : nullptr};
  }

  ZSTD_DCtx* const context_ = ZSTD_createDCtx();
};

class GzipDecompressor final : public Decompressor {
 public:
  GzipDecompressor() { inflateInit2(&stream_, /*gzip only*/ 16 + MAX_WBITS); }
  ~GzipDecompressor() override { inflateEnd(&stream_); }

 private:
  Progress Step(std::string_view input, std::span<char> output) override {
    stream_.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(input.data()));
    stream_.avail_in = input.size();
    stream_.next_out = reinterpret_cast<Bytef*>(output.data());
    stream_.avail_out = output.size();
    const int result = inflate(&stream_, Z_NO_FLUSH);
    if (result == Z_STREAM_END) inflateReset(&stream_);
    const bool is_ok = result == Z_OK || result == Z_STREAM_END || result == Z_BUF_ERROR;
    return {input.size() - stream_.avail_in, output.size() - stream_.avail_out,
            result == Z_STREAM_END, is_ok ? nullptr : zError(result)};
  }

  z_stream stream_{};
};

class XzDecompressor final : public Decompressor {
 public:
  ~XzDecompressor() override { lzma_end(&stream_); }

 private:
  Progress Step(std::string_view input, std::span<char> output) override {
    if (result_ == LZMA_STREAM_END)
      result_ = lzma_stream_decoder(&stream_, uint64_t{1} << kMaxWindowLog, 0);
    stream_.next_in = reinterpret_cast<const uint8_t*>(input.data());
    stream_.avail_in = input.size();
    stream_.next_out = reinterpret_cast<uint8_t*>(output.data());
    stream_.avail_out = output.size();
    result_ = lzma_code(&stream_, LZMA_RUN);
    const bool is_ok =
        result_ == LZMA_OK || result_ == LZMA_STREAM_END || result_ == LZMA_BUF_ERROR;
    const char* error = result_ == LZMA_MEMLIMIT_ERROR ? "it needs too much memory" : "data error";
    return {input.size() - stream_.avail_in, output.size() - stream_.avail_out,
            result_ == LZMA_STREAM_END, is_ok ? nullptr : error};
  }

  lzma_stream stream_{};
  lzma_ret result_ = LZMA_STREAM_END;
};

class Lz4Decompressor final : public Decompressor {
 public:
  Lz4Decompressor() { LZ4F_createDecompressionContext(&context_, LZ4F_VERSION); }
  ~Lz4Decompressor() override { LZ4F_freeDecompressionContext(context_); }

 private:
  Progress Step(std::string_view input, std::span<char> output) override {
    size_t read = input.size(), written = output.size();
    const size_t result =
        LZ4F_decompress(context_, output.data(), &written, input.data(), &read, nullptr);
    return {read, written, result == 0,
            LZ4F_isError(result) != 0 ? LZ4F_getErrorName(result) : nullptr};
  }

  LZ4F_dctx* context_ = nullptr;
};

}  // namespace

std::unique_ptr<Decompressor> Decompressor::For(std::string_view start) {
  // pzstd begins with a frame that decoders skip.
  if (start.starts_with("\x28\xB5\x2F\xFD") || start.starts_with("\x50\x2A\x4D\x18"))
    return std::make_unique<ZstdDecompressor>();
  if (start.starts_with("\x1F\x8B")) return std::make_unique<GzipDecompressor>();
  if (start.starts_with("\xFD\x37\x7A\x58")) return std::make_unique<XzDecompressor>();
  if (start.starts_with("\x04\x22\x4D\x18")) return std::make_unique<Lz4Decompressor>();
  return nullptr;
}

absl::Status Decompressor::Add(std::string_view input, Writer write) {
  std::string output(size_t{128} << 10, '\0');
  while (!input.empty() || !is_complete_) {
    const Progress progress = Step(input, output);
    TREEFALL_TRY(write(std::string_view(output).substr(0, progress.written)));
    if (progress.error != nullptr) return absl::DataLossError(progress.error);
    is_complete_ = progress.ends_stream;
    if (progress.read == 0 && progress.written == 0) break;
    input.remove_prefix(progress.read);
  }
  return absl::OkStatus();
}

}  // namespace treefall
