#include "analysis/minidump/minidump.h"

#include <utf8proc.h>

#include <algorithm>

#include "absl/container/flat_hash_map.h"
#include "absl/strings/numbers.h"
#include "analysis/symbols/plain_bytes.h"

namespace treefall {
namespace {

// A minidump is a header, a directory of streams, and the streams. Integers are little-endian, and
// a location is a u32 size followed by a u32 offset in the file. These are the fields that are
// read:
//
//   header       0 "MDMP"   8 number of streams   12 offset of the directory   20 time
//   directory    0 type   4 location
//   thread       0 id   24 region of its stack   40 location of its context
//   module       0 u64 start   8 size   20 offset of its path   76 location of its identifier
//   region       0 u64 start   8 location
//   exception    0 thread   8 signal   12 code   24 u64 address   32 number of parameters
//                40 u64 parameters   160 location of the context
//   system       0 u16 processor   20 platform
//   misc         4 flags   8 pid
//   thread name  0 thread   4 u64 offset of the name
enum class MinidumpStream : uint32_t {
  kThreads = 3,
  kModules = 4,
  kMemory = 5,
  kException = 6,
  kSystem = 7,
  kMisc = 15,
  kThreadNames = 24,
  kProcStatus = 0x47670004,
  kProcMaps = 0x47670009,
};

class MinidumpParser {
 public:
  explicit MinidumpParser(std::string_view bytes) : bytes_(bytes) {}

  absl::StatusOr<Minidump> Parse() && {
    constexpr uint32_t kLinux = 0x8201, kAndroid = 0x8203;
    if (!bytes_.starts_with(Minidump::kMagic)) return absl::InvalidArgumentError("is no minidump");
    dump_.time_unix_seconds = U32(bytes_, 20);
    for (const std::string_view entry :
         Records(Take(U32(bytes_, 12), 12ULL * U32(bytes_, 8)), 12)) {
      if (const std::string_view stream = Located(entry, 4); !stream.empty())
        streams_.try_emplace(MinidumpStream{U32(entry, 0)}, stream);
    }
    const std::string_view system = streams_[MinidumpStream::kSystem];
    const std::optional<uint32_t> platform = PlainAt<uint32_t>(system, 20);
    if (platform && platform != kLinux && platform != kAndroid)
      return absl::InvalidArgumentError("is a minidump from another system than Linux");
    dump_.processor = U32(system, 0) & 0xFFFF;
    dump_.maps = streams_[MinidumpStream::kProcMaps];
    ReadThreads();
    if (dump_.threads.empty() || (!platform && !dump_.is_truncated))
      return absl::DataLossError("has no threads: it is damaged, or was cut off");
    ReadException();
    ReadModules();
    ReadProcess();
    for (const std::string_view region : List(MinidumpStream::kMemory, 16))
      dump_.memory.push_back({U64(region, 0), Located(region, 8)});
    return std::move(dump_);
  }

 private:
  static uint32_t U32(std::string_view record, size_t at) {
    return PlainAt<uint32_t>(record, at).value_or(0);
  }
  static uint64_t U64(std::string_view record, size_t at) {
    return PlainAt<uint64_t>(record, at).value_or(0);
  }

  static std::vector<std::string_view> Records(std::string_view bytes, size_t size) {
    std::vector<std::string_view> records;
    for (; bytes.size() >= size; bytes.remove_prefix(size))
      records.push_back(bytes.substr(0, size));
    return records;
  }

  std::string_view Take(uint64_t offset, uint64_t size) {
    const std::string_view part = SliceOf(bytes_, offset, size);
    dump_.is_truncated |= part.size() < size;
    return part;
  }

  std::string_view Located(std::string_view record, size_t at) {
    return Take(U32(record, at + 4), U32(record, at));
  }

  // A list is a count and its records. Some writers pad the count to 8 bytes.
  std::vector<std::string_view> List(MinidumpStream type, size_t record_bytes) {
    const std::string_view stream = streams_[type];
    const uint64_t size = U32(stream, 0) * record_bytes;
    return Records(SliceOf(stream, stream.size() == size + 8 ? 8 : 4, size), record_bytes);
  }

  // A string is a size in bytes, and UTF-16. Records may share one, so their total is limited.
  std::string Text(uint64_t offset) {
    const std::string_view units = SliceOf(bytes_, offset + 4, U32(bytes_, offset));
    if (units.size() > text_budget_) return "";
    text_budget_ -= units.size();
    std::string text;
    for (size_t at = 0; at + 2 <= units.size(); at += 2) {
      int32_t point = PlainAt<uint16_t>(units, at).value_or(0);
      const int32_t next = PlainAt<uint16_t>(units, at + 2).value_or(0);
      if ((point & 0xFC00) == 0xD800 && (next & 0xFC00) == 0xDC00) {
        point = 0x10000 + ((point & 0x3FF) << 10) + (next & 0x3FF);
        at += 2;
      }
      utf8proc_uint8_t encoded[4];
      text.append(encoded, encoded + utf8proc_encode_char(point, encoded));
    }
    return text;
  }

  void ReadThreads() {
    absl::flat_hash_map<uint32_t, uint64_t> names;
    for (const std::string_view name : List(MinidumpStream::kThreadNames, 12))
      names[U32(name, 0)] = U64(name, 4);
    for (const std::string_view thread : List(MinidumpStream::kThreads, 48)) {
      const auto name = names.find(U32(thread, 0));
      dump_.threads.push_back(
          {U32(thread, 0), name != names.end() ? Text(name->second) : "", Located(thread, 40)});
      dump_.stacks.push_back({U64(thread, 24), Located(thread, 32)});
    }
  }

  void ReadException() {
    const std::string_view exception = streams_[MinidumpStream::kException];
    const auto thread = std::ranges::find(dump_.threads, U32(exception, 0), &Minidump::Thread::id);
    if (exception.empty() || thread == dump_.threads.end()) return;
    // Without parameters, the sender is in the address: siginfo_t has both in one place.
    dump_.signal = {thread->id, static_cast<int>(U32(exception, 8)),
                    static_cast<int>(U32(exception, 12)), U64(exception, 24),
                    U32(exception, U32(exception, 32) > 0 ? 40 : 24)};
    // The list of threads may have the registers as they were in the signal handler.
    if (const std::string_view context = Located(exception, 160); !context.empty())
      thread->context = context;
  }

  void ReadModules() {
    for (const std::string_view module : List(MinidumpStream::kModules, 108)) {
      constexpr size_t kMaxBuildIdBytes = 64;
      const std::string_view id = Located(module, 76);
      const size_t id_bytes = id.starts_with("LEpB")   ? kMaxBuildIdBytes
                              : id.starts_with("RSDS") ? 16
                                                       : 0;
      std::string_view build_id = SliceOf(id, 4, id_bytes);
      if (build_id.find_first_not_of('\0') == build_id.npos) build_id = {};
      dump_.modules.push_back({U64(module, 0), U32(module, 8), Text(U32(module, 20)), build_id});
    }
  }

  void ReadProcess() {
    constexpr std::string_view kField = "\nTgid:";
    constexpr uint32_t kHasPid = 1;
    const std::string_view misc = streams_[MinidumpStream::kMisc];
    const std::string_view status = streams_[MinidumpStream::kProcStatus];
    const std::string_view rest =
        SliceOf(status, std::min(status.find(kField), status.size()) + kField.size(), 32);
    if (!absl::SimpleAtoi(std::string(rest.substr(0, rest.find('\n'))), &dump_.pid))
      dump_.pid = (U32(misc, 4) & kHasPid) != 0 ? U32(misc, 8) : 0;
  }

  const std::string_view bytes_;
  size_t text_budget_ = bytes_.size();
  absl::flat_hash_map<MinidumpStream, std::string_view> streams_;
  Minidump dump_;
};

}  // namespace

absl::StatusOr<Minidump> Minidump::Parse(std::string_view bytes) {
  return MinidumpParser(bytes).Parse();
}

}  // namespace treefall
