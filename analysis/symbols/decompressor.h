// Decompresses zstd, gzip, xz and lz4 as a stream, in bounded memory.
#pragma once

#include <memory>
#include <span>
#include <string_view>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"

namespace treefall {

class Decompressor {
 public:
  using Writer = absl::FunctionRef<absl::Status(std::string_view)>;

  // Chooses the format by the first bytes of the data. Returns null if they are not compressed.
  static std::unique_ptr<Decompressor> For(std::string_view start);

  Decompressor() = default;
  Decompressor(const Decompressor&) = delete;
  Decompressor& operator=(const Decompressor&) = delete;
  virtual ~Decompressor() = default;

  // Passes all the output that `input` completes to `write`. Several streams may follow each other.
  // Returns the error of `write`, or DataLoss after writing what came before the damage.
  absl::Status Add(std::string_view input, Writer write);

  // Whether the input so far ends where a stream ends.
  bool is_complete() const { return is_complete_; }

 protected:
  struct Progress {
    size_t read = 0;
    size_t written = 0;
    bool ends_stream = false;
    const char* error = nullptr;
  };

 private:
  virtual Progress Step(std::string_view input, std::span<char> output) = 0;

  bool is_complete_ = false;
};

}  // namespace treefall
