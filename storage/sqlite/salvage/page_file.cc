#include "storage/sqlite/salvage/page_file.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <bit>
#include <cerrno>

#include "absl/container/flat_hash_set.h"
#include "common/status_macros.h"

namespace treefall::sqlite {
namespace {

constexpr size_t kFileHeaderBytes = 100, kLogHeaderBytes = 32, kFrameHeaderBytes = 24;
constexpr std::string_view kFileMagic = "SQLite format 3";
enum PageType { kIndexInterior = 2, kTableInterior = 5, kIndexLeaf = 10, kTableLeaf = 13 };

// Returns "" unless all of the bytes can be read.
std::string ReadAt(int fd, int64_t offset, size_t size) {
  std::string bytes(size, '\0');
  return pread(fd, bytes.data(), size, offset) == std::ssize(bytes) ? bytes : "";
}

// Returns 0 if the number is not within `bytes`.
uint64_t BigEndian(std::string_view bytes, size_t offset, size_t size) {
  if (offset + size > bytes.size()) return 0;
  uint64_t number = 0;
  for (const char byte : bytes.substr(offset, size))
    number = number << 8 | static_cast<uint8_t>(byte);
  return number;
}

// Returns UINT64_MAX if `bytes` ends first.
uint64_t TakeVarint(std::string_view& bytes) {
  uint64_t number = 0;
  for (int length = 1; !bytes.empty(); ++length) {
    const uint8_t byte = bytes.front();
    bytes.remove_prefix(1);
    if (length == 9) return number << 8 | byte;
    number = number << 7 | (byte & 0x7f);
    if (byte < 0x80) return number;
  }
  return UINT64_MAX;
}

// Returns false unless the values fill `record` exactly. No table has a floating-point column.
bool DecodeRecord(std::string_view record, std::vector<Value>& values) {
  constexpr size_t kIntegerBytes[] = {0, 1, 2, 3, 4, 6, 8};
  std::string_view types = record;
  const uint64_t header_bytes = TakeVarint(types);
  if (header_bytes > record.size() || record.size() - header_bytes >= types.size()) return false;
  std::string_view body = record.substr(header_bytes);
  types.remove_suffix(body.size());
  while (!types.empty()) {
    const uint64_t type = TakeVarint(types);
    const uint64_t size = type >= 12 ? (type - 12) / 2 : type <= 6 ? kIntegerBytes[type] : 0;
    if (size > body.size() || type == 7 || type == 10 || type == 11) return false;
    const std::string_view bytes = body.substr(0, size);
    body.remove_prefix(size);
    if (type >= 12) {
      values.push_back(type % 2 == 0 ? Value(bytes) : Value(Text{bytes}));
    } else if (type >= 8) {
      values.emplace_back(Signed(type - 8));
    } else if (type == 0) {
      values.emplace_back();
    } else {
      const size_t shift = 64 - 8 * size;  // Extends the sign.
      values.emplace_back(Signed(BigEndian(bytes, 0, size) << shift) >> shift);
    }
  }
  return body.empty();
}

// The running checksum of a write-ahead log.
struct LogChecksum {
  void Add(std::string_view bytes) {
    const auto word = [&](size_t at) {
      const auto number = static_cast<uint32_t>(BigEndian(bytes, at, 4));
      return is_big_endian ? number : __builtin_bswap32(number);
    };
    for (size_t at = 0; at < bytes.size(); at += 8) {
      first += word(at) + second;
      second += word(at + 4) + first;
    }
  }
  uint64_t value() const { return uint64_t{first} << 32 | second; }

  bool is_big_endian;
  uint32_t first = 0, second = 0;
};

}  // namespace

absl::StatusOr<std::unique_ptr<PageFile>> PageFile::Open(const std::filesystem::path& file) {
  const int database = open(file.c_str(), O_RDONLY | O_CLOEXEC);
  if (database < 0) return absl::ErrnoToStatus(errno, "cannot read " + file.string());
  const std::string log_name = file.string() + "-wal";
  const int log = open(log_name.c_str(), O_RDONLY | O_CLOEXEC);
  const int log_error = log < 0 ? errno : ENOENT;
  std::unique_ptr<PageFile> pages(new PageFile(database, log));
  if (log_error != ENOENT) return absl::ErrnoToStatus(log_error, "cannot read " + log_name);
  // With a write-ahead log, each connection holds a lock on the file for as long as it is open.
  struct flock lock{};
  lock.l_type = F_WRLCK;
  if (fcntl(database, F_GETLK, &lock) == 0 && lock.l_type != F_UNLCK) {
    return absl::FailedPreconditionError(file.string() + " is in use; stop its daemon first");
  }
  const std::string header = ReadAt(database, 0, kFileHeaderBytes);
  if (const uint64_t size = BigEndian(header, 16, 2);
      header.starts_with(kFileMagic) && size >= 512 && std::has_single_bit(size)) {
    pages->page_bytes_ = size;
  }
  pages->pages_ = std::max<int64_t>(lseek(database, 0, SEEK_END), 0) / pages->page_bytes_;
  pages->ReadLog();
  pages->ReadPointerMap();
  return pages;
}

PageFile::~PageFile() {
  close(database_);
  if (log_ >= 0) close(log_);
}

uint32_t PageFile::HeaderField(size_t offset) const {
  const std::string first = Page(1);
  return first.starts_with(kFileMagic) ? BigEndian(first, offset, 4) : 0;
}

// As in SQLite, the log ends with the last commit before a frame that fails its checksum.
void PageFile::ReadLog() {
  const std::string header = ReadAt(log_, 0, kLogHeaderBytes);
  if (BigEndian(header, 8, 4) != page_bytes_) return;
  LogChecksum checksum{(BigEndian(header, 0, 4) & 1) != 0};
  checksum.Add(header.substr(0, 24));
  const size_t frame_bytes = kFrameHeaderBytes + page_bytes_;
  std::map<uint32_t, int64_t> uncommitted;
  for (int64_t offset = kLogHeaderBytes;; offset += Signed(frame_bytes)) {
    const std::string frame = ReadAt(log_, offset, frame_bytes);
    if (frame.empty() || BigEndian(frame, 8, 8) != BigEndian(header, 16, 8)) return;
    checksum.Add(frame.substr(0, 8));
    checksum.Add(frame.substr(kFrameHeaderBytes));
    if (checksum.value() != BigEndian(frame, 16, 8)) return;
    uncommitted[BigEndian(frame, 0, 4)] = offset + Signed(kFrameHeaderBytes);
    if (const uint32_t pages = BigEndian(frame, 4, 4); pages != 0) {
      pages_ = pages;
      for (const auto& [page, at] : std::exchange(uncommitted, {})) logged_[page] = at;
    }
  }
}

void PageFile::ReadPointerMap() {
  constexpr size_t kEntryBytes = 5, kLockByte = 1 << 30;
  constexpr char kBTreeChild = 5;
  // A file without auto_vacuum has no pointer map.
  if (application_id() != 0 && HeaderField(52) == 0) return;
  const size_t entries = page_bytes_ / kEntryBytes;
  for (size_t place = 2; place <= pages_; place += entries + 1) {
    const size_t number = place + (place == kLockByte / page_bytes_ + 1 ? 1 : 0);
    const std::string map = Page(number);
    for (size_t i = 0; !map.empty() && i < entries; ++i) {
      if (map[i * kEntryBytes] == kBTreeChild)
        children_.emplace(BigEndian(map, i * kEntryBytes + 1, 4), number + 1 + i);
    }
  }
}

std::string PageFile::Page(uint32_t number) const {
  if (number == 0 || number > pages_) return "";
  const auto logged = logged_.find(number);
  return logged != logged_.end()
             ? ReadAt(log_, logged->second, page_bytes_)
             : ReadAt(database_, Signed((number - 1) * page_bytes_), page_bytes_);
}

std::optional<std::string> PageFile::Payload(std::string_view cell, bool is_table,
                                             std::optional<int64_t>& rowid) const {
  constexpr uint64_t kMaxRecordBytes = 1'000'000'000;
  const uint64_t size = TakeVarint(cell);
  if (is_table) rowid = Signed(TakeVarint(cell));
  if (size > std::min<uint64_t>(kMaxRecordBytes, pages_ * page_bytes_)) return std::nullopt;
  const size_t max_local = is_table ? page_bytes_ - 35 : (page_bytes_ - 12) * 64 / 255 - 23;
  const size_t min_local = (page_bytes_ - 12) * 32 / 255 - 23;
  size_t local = size <= max_local ? size : min_local + (size - min_local) % (page_bytes_ - 4);
  if (local > max_local) local = min_local;
  if (local > cell.size()) return std::nullopt;
  std::string payload(cell.substr(0, local));
  for (uint32_t next = BigEndian(cell, local, 4); payload.size() < size;) {
    const std::string overflow = Page(next);
    if (overflow.empty()) return std::nullopt;
    next = BigEndian(overflow, 0, 4);
    payload.append(overflow, 4, size - payload.size());
    if (payload.size() == size && next != 0) return std::nullopt;
  }
  return payload;
}

absl::StatusOr<bool> PageFile::VisitTree(uint32_t root, Visitor visit) const {
  bool is_whole = true;
  absl::flat_hash_set<uint32_t> seen;
  for (std::vector<uint32_t> pending = {root}; !pending.empty();) {
    const uint32_t number = pending.back();
    pending.pop_back();
    if (!seen.insert(number).second) continue;
    for (auto [child, end] = children_.equal_range(number); child != end; ++child)
      pending.push_back(child->second);

    const std::string page = Page(number);
    const size_t start = number == 1 ? kFileHeaderBytes : 0;
    const uint64_t type = BigEndian(page, start, 1);
    const bool is_leaf = type == kTableLeaf || type == kIndexLeaf;
    if (!is_leaf && type != kTableInterior && type != kIndexInterior) {
      is_whole = false;
      continue;
    }
    if (!is_leaf) pending.push_back(BigEndian(page, start + 8, 4));
    const size_t pointers = start + (is_leaf ? 8 : 12), cells = BigEndian(page, start + 3, 2);
    for (size_t i = 0; i < cells; ++i) {
      const size_t offset = BigEndian(page, pointers + 2 * i, 2);
      if (offset <= pointers || offset + 4 > page.size()) {
        is_whole = false;
        continue;
      }
      if (!is_leaf) pending.push_back(BigEndian(page, offset, 4));
      if (type == kTableInterior) continue;
      std::optional<int64_t> rowid;
      const std::optional<std::string> record = Payload(
          std::string_view(page).substr(offset + (is_leaf ? 0 : 4)), type == kTableLeaf, rowid);
      if (std::vector<Value> values; record && DecodeRecord(*record, values)) {
        TREEFALL_TRY(visit(rowid, values));
      } else {
        is_whole = false;
      }
    }
  }
  return is_whole;
}

}  // namespace treefall::sqlite
