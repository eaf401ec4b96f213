#include "storage/model/report_body.h"

#include <google/protobuf/io/coded_stream.h>
#include <zstd.h>

#include <algorithm>
#include <climits>
#include <memory>

#include <protozero/pbf_writer.hpp>

#include "common/status_macros.h"
#include "storage/model/responses.h"

namespace treefall {
namespace {

constexpr char kPlain = 0;
constexpr char kZstd = 1;
constexpr size_t kMinBytesToCompress = 256;
constexpr int kZstdLevel = 1;

ZSTD_CCtx* ThreadContext() {
  thread_local const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> context(ZSTD_createCCtx(),
                                                                                  &ZSTD_freeCCtx);
  return context.get();
}

}  // namespace

std::string Pack(std::string_view bytes) {
  std::string packed(1 + bytes.size(), kPlain);
  if (bytes.size() >= kMinBytesToCompress && ThreadContext() != nullptr) {
    // The buffer is no larger than the input, so compression fails if it would not save space.
    const size_t size = ZSTD_compressCCtx(ThreadContext(), &packed[1], bytes.size(), bytes.data(),
                                          bytes.size(), kZstdLevel);
    if (!ZSTD_isError(size)) {
      packed[0] = kZstd;
      return packed.substr(0, 1 + size);
    }
  }
  bytes.copy(&packed[1], bytes.size());
  return packed;
}

absl::StatusOr<std::string> Unpack(std::string_view packed) {
  if (packed.starts_with(kPlain)) return std::string(packed.substr(1));
  if (packed.starts_with(kZstd)) {
    packed.remove_prefix(1);
    // zstd's error values are above INT_MAX too, which is the limit of a protobuf message.
    if (const auto size = ZSTD_getFrameContentSize(packed.data(), packed.size()); size <= INT_MAX) {
      std::string bytes(size, '\0');
      if (ZSTD_decompress(bytes.data(), size, packed.data(), packed.size()) == size) return bytes;
    }
  }
  return Damaged("compressed record");
}

using google::protobuf::io::CodedInputStream;

std::string PackBody(v1::Report& report, uint32_t title_leaf, const ReportRecord& record,
                     std::span<const std::string_view> locals) {
  report.clear_id();
  report.clear_time_unix_nanos();
  report.clear_stacks();
  report.clear_origin();
  report.clear_project();
  report.clear_received_unix_nanos();
  report.clear_issues();
  report.clear_sources();

  uint32_t title = 0;
  if (std::cmp_less(title_leaf, report.exceptions_size())) {
    v1::Exception& leaf = *report.mutable_exceptions(static_cast<int>(title_leaf));
    if (leaf.type() == record.type && leaf.message() == record.message) {
      leaf.clear_type();
      leaf.clear_message();
      title = title_leaf + 1;
    }
  }
  std::string bytes, exception;
  protozero::add_varint_to_buffer(&bytes, title);
  for (size_t i = 0; i < locals.size(); ++i) {
    report.exceptions(static_cast<int>(i)).SerializeToString(&exception);
    protozero::pbf_writer(bytes).add_bytes_vectored(v1::Report::kExceptionsFieldNumber, locals[i],
                                                    exception);
  }
  if (!locals.empty()) report.clear_exceptions();
  report.AppendToString(&bytes);
  return Pack(bytes);
}

absl::Status UnpackBody(std::string_view body, std::string_view type, std::string_view message,
                        v1::Report& report) {
  TREEFALL_ASSIGN(const std::string bytes, Unpack(body));
  CodedInputStream input(reinterpret_cast<const uint8_t*>(bytes.data()),
                         static_cast<int>(bytes.size()));
  uint32_t title = 0;
  if (!input.ReadVarint32(&title) || !report.ParseFromCodedStream(&input) ||
      std::cmp_greater(title, report.exceptions_size())) {
    return Damaged("report");
  }
  if (title > 0) {
    v1::Exception& leaf = *report.mutable_exceptions(static_cast<int>(title - 1));
    leaf.set_type(type.data(), type.size());
    leaf.set_message(message.data(), message.size());
  }
  return absl::OkStatus();
}

absl::Status DescribeRecord(ReportDescriber describe, ReportRecord& record, v1::Report& report) {
  TREEFALL_TRY(UnpackBody(record.body, record.type, record.message, report));
  for (const IssueRecord& issue : record.pattern->issues) {
    if (std::cmp_greater_equal(std::ranges::max(issue.leaves), report.exceptions_size()))
      return Damaged("report");
  }
  describe(report, record);
  return absl::OkStatus();
}

}  // namespace treefall
