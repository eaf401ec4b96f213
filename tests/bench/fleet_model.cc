#include "tests/bench/fleet_model.h"

#include <endian.h>

#include <charconv>
#include <cmath>
#include <cstring>
#include <protozero/pbf_writer.hpp>

#include "absl/strings/str_cat.h"
#include "absl/strings/substitute.h"
#include "analysis/graph/validate.h"

namespace treefall {
namespace {

using protozero::pbf_writer;

constexpr int kHosts = 1000, kFailures = 2000, kFiles = 200, kFunctionsPerFile = 10;
constexpr size_t kMinFailureFrames = 5, kMaxFailureFrames = 60;
constexpr int kLinesPerFunction = 4;

constexpr std::pair<const char*, const char*> kErrors[] = {
    {"KeyError", "'sku-$0'"},
    {"TimeoutError", "order $0 timed out after 30 s"},
    {"ConnectionError", "upstream answered 503 for request $0"},
    {"ValueError", "invalid literal for int() with base 10: '$0x'"},
    {"AttributeError", "'NoneType' object has no attribute 'total'"},
    {"PermissionError", "user $0 may not refund this order"},
    {"FileNotFoundError", "[Errno 2] No such file or directory: '/srv/invoices/$0.pdf'"},
};

// Encodes each frame's locals by hand, so that the load generator leaves the CPU to the daemon.
void AddLocals(size_t frames, uint64_t number, pbf_writer& exception) {
  char sku[32] = "'sku-";
  char* sku_end = std::to_chars(sku + 5, std::end(sku) - 1, number).ptr;
  *sku_end++ = '\'';
  for (size_t frame = frames; frame-- > 0;) {
    char depth[8], price[32];
    const char* depth_end = std::to_chars(depth, std::end(depth), frames - 1 - frame).ptr;
    char* price_end = std::to_chars(price, std::end(price) - 3, number / 4 + frame).ptr;
    price_end = std::copy_n(".25", 3, price_end);
    const std::pair<std::string_view, std::string_view> variables[] = {
        {"depth", {depth, depth_end}},
        {"number", {sku + 5, sku_end - 1}},
        {"sku", {sku, sku_end}},
        {"price", {price, price_end}}};
    char bytes[192] = {0x08, static_cast<char>(frame)};
    char* at = bytes + 2;
    for (const auto& [name, value] : variables) {
      *at++ = 0x12;
      *at++ = static_cast<char>(4 + name.size() + value.size());
      for (const auto& [tag, text] : {std::pair('\x0a', name), std::pair('\x12', value)}) {
        *at++ = tag;
        *at++ = static_cast<char>(text.size());
        at = std::ranges::copy(text, at).out;
      }
    }
    exception.add_bytes(v1::Exception::kLocalsFieldNumber, bytes, at - bytes);
  }
}

}  // namespace

FleetModel::FleetModel(bool has_locals) : has_locals_(has_locals) {
  for (int file = 0; file < kFiles; ++file) AddFile(file);
  Random random;  // NOLINT(bugprone-random-generator-seed)
  while (failures_.size() < kFailures) AddFailure(random);
}

void FleetModel::AddFile(int file) {
  v1::Source& source = *sources_.add_sources();
  for (int function = 0; function < kFunctionsPerFile; ++function) {
    absl::SubstituteAndAppend(source.mutable_text(),
                              "def step_$0_$1(depth, number):\n    sku, price = look_up(number)\n"
                              "    return go_on_$0_$1(depth - 1, number) * price\n\n",
                              file, function);
  }
  source.set_hash(SourceHash(source));
  for (int function = 0; function < kFunctionsPerFile; ++function) {
    v1::Code code;
    code.set_number(codes_.size());
    code.set_file(absl::StrCat("/srv/shop/part_", file, ".py"));
    code.set_function(absl::StrCat("step_", file, "_", function));
    code.set_qualified_name(code.function());
    code.set_module(absl::StrCat("shop.part_", file));
    code.set_in_app(true);
    code.set_source(source.hash());
    codes_.push_back(code.SerializeAsString());
  }
}

void FleetModel::AddFailure(Random& random) {
  const auto extend = [&](Path& path, size_t frames) {
    while (path.size() < frames) path.push_back(1 + random() % (codes_.size() - 1));
  };
  // As in a real program, the new failure shares its outer frames with an earlier failure.
  const size_t frames = kMinFailureFrames + random() % (kMaxFailureFrames - kMinFailureFrames + 1);
  Path path = failures_.empty() ? Path() : failures_[random() % failures_.size()].paths[0];
  path.resize(std::min(path.size(), frames / 2));
  const bool is_group = failures_.size() % 10 == 9;
  extend(path, is_group ? frames - kMinFailureFrames + 1 : frames);
  Failure& failure = failures_.emplace_back(Failure{{path}});
  for (size_t members = is_group ? 2 + random() % 4 : 0; members > 0; --members) {
    extend(failure.paths.emplace_back(), kMinFailureFrames - 1);
  }
  v1::Report report;
  for (const Path& each : failure.paths) {
    v1::RawFrames& raw = *report.add_stacks()->mutable_raw();
    for (const uint32_t code : each) {
      raw.add_codes(code);
      raw.add_offsets(40);
      raw.add_lines(static_cast<int32_t>((code - 1) % kFunctionsPerFile * kLinesPerFunction + 3));
    }
  }
  failure.stacks = report.SerializeAsString();
}

std::string FleetModel::Batch(int reports, int64_t time, int64_t step, Random& random) const {
  const uint64_t host = random() % kHosts;
  v1::Origin origin;
  origin.set_host(absl::StrCat("web-", host));
  origin.set_release(host % 10 == 0 ? "2.5.0" : host % 10 < 3 ? "2.3.9" : "2.4.1");
  origin.set_environment("production");
  origin.set_runtime_name("cpython");
  origin.set_runtime_version("3.12.1");
  origin.set_agent("treefall-python/" TREEFALL_VERSION);
  std::string encoded, report;
  encoded.reserve(size_t{has_locals_ ? 6000U : 1000U} * reports);
  pbf_writer batch(encoded);
  batch.add_message(v1::Batch::kOriginFieldNumber, origin.SerializeAsString());
  std::vector<bool> is_sent(codes_.size());
  for (; reports > 0; --reports, time += step) {
    const double uniform = std::uniform_real_distribution<double>()(random);
    const auto rank = static_cast<size_t>(std::pow(kFailures + 1, uniform)) - 1;
    const Failure& failure = failures_[rank];
    report = failure.stacks;
    pbf_writer fields(report);
    const uint64_t id[] = {htobe64(time), random()};
    fields.add_bytes(v1::Report::kIdFieldNumber, reinterpret_cast<const char*>(id), sizeof(id));
    fields.add_sfixed64(v1::Report::kTimeUnixNanosFieldNumber, time);
    fields.add_string(v1::Report::kMechanismFieldNumber, "capture");
    for (size_t index = 0; index < failure.paths.size(); ++index) {
      for (const uint32_t code : failure.paths[index]) {
        if (!is_sent[code]) batch.add_message(v1::Batch::kCodesFieldNumber, codes_[code]);
        is_sent[code] = true;
      }
      const bool is_group = index == 0 && failure.paths.size() > 1;
      const auto [type, message] = is_group ? std::pair("ExceptionGroup", "a batch failed")
                                            : kErrors[(rank + index) % std::size(kErrors)];
      const uint64_t number = random() % 1'000'000'000;
      pbf_writer exception(fields, v1::Report::kExceptionsFieldNumber);
      exception.add_string(v1::Exception::kTypeFieldNumber, type);
      exception.add_string(v1::Exception::kModuleFieldNumber, "builtins");
      exception.add_string(v1::Exception::kMessageFieldNumber, absl::Substitute(message, number));
      exception.add_uint32(v1::Exception::kStackFieldNumber, index);
      for (size_t member = 1; is_group && member < failure.paths.size(); ++member) {
        exception.add_uint32(v1::Exception::kChildrenFieldNumber, member);
      }
      if (has_locals_) AddLocals(failure.paths[index].size(), number, exception);
    }
    batch.add_message(v1::Batch::kReportsFieldNumber, report);
  }
  return encoded;
}

}  // namespace treefall
