// Simulates a loss of power under SQLite.
#pragma once

#include <sqlite3.h>

#include <filesystem>
#include <fstream>
#include <functional>
#include <map>
#include <mutex>
#include <random>
#include <string>
#include <vector>

namespace treefall {

// While this object exists, it is SQLite's default VFS. It forwards calls to the real VFS, and
// tracks what each file could hold after a loss of power: everything that was synced, and any of
// the later writes, some of them torn. The WAL index is not tracked, because SQLite rebuilds it.
class VolatileDisk {
 public:
  // Called before each write and each sync, so that a test can lose power at that point.
  std::function<void()> before_change;
  // Simulates a disk that acknowledges a sync without doing it.
  bool ignores_syncs = false;

  VolatileDisk() : real_(sqlite3_vfs_find(nullptr)), vfs_(*real_) {
    current = this;
    vfs_.zName = "volatile";
    vfs_.xOpen = Open;
    vfs_.xDelete = Delete;
    sqlite3_vfs_register(&vfs_, 1);
  }
  VolatileDisk(const VolatileDisk&) = delete;
  ~VolatileDisk() { sqlite3_vfs_unregister(&vfs_); }

  // Writes into `folder` the files as they might be if the power went now.
  void LosePower(const std::filesystem::path& folder, std::mt19937& random) {
    constexpr size_t kSector = 512;
    const std::lock_guard lock(mutex_);
    std::filesystem::create_directories(folder);
    const uint32_t survivors = random() % 3;  // 0, 1 and 2 keep no writes, half, and nearly all.
    for (const auto& [name, file] : files_) {
      std::string bytes = file.synced;
      for (Change change : file.changes) {
        if (survivors == 0 || random() % (survivors == 1 ? 2 : 16) == 0) continue;
        if (!change.is_truncation && random() % 16 == 0)
          change.bytes.resize(random() % (change.bytes.size() / kSector + 1) * kSector);
        change.ApplyTo(bytes);
      }
      std::ofstream(folder / std::filesystem::path(name).filename(), std::ios::binary) << bytes;
    }
  }

 private:
  struct Change {
    void ApplyTo(std::string& file) const {
      if (is_truncation || file.size() < offset + bytes.size()) file.resize(offset + bytes.size());
      file.replace(offset, bytes.size(), bytes);
    }

    size_t offset;
    std::string bytes;
    bool is_truncation = false;
  };
  struct File {
    std::string synced;
    std::vector<Change> changes;
  };
  // `methods` comes first, so that SQLite's pointer to it can be cast back to the Hooks.
  struct Hooks {
    sqlite3_io_methods methods;
    const sqlite3_io_methods* real;
    File* file;
  };

  static const Hooks& HooksOf(sqlite3_file* file) {
    return *reinterpret_cast<const Hooks*>(file->pMethods);
  }

  static void RecordChange(sqlite3_file* handle, const std::function<void(File&)>& change) {
    if (current->before_change) current->before_change();
    const std::lock_guard lock(current->mutex_);
    change(*HooksOf(handle).file);
  }

  static int Open(sqlite3_vfs*, const char* name, sqlite3_file* handle, int flags, int* opened) {
    const int code = current->real_->xOpen(current->real_, name, handle, flags, opened);
    if (code != SQLITE_OK || name == nullptr) return code;
    const std::lock_guard lock(current->mutex_);
    Hooks& hooks =
        current->hooks_[handle] = {*handle->pMethods, handle->pMethods, &current->files_[name]};
    hooks.methods.xWrite = [](sqlite3_file* to, const void* data, int size, sqlite3_int64 at) {
      RecordChange(to, [&](File& file) {
        file.changes.push_back(
            {static_cast<size_t>(at), std::string(static_cast<const char*>(data), size)});
      });
      return HooksOf(to).real->xWrite(to, data, size, at);
    };
    hooks.methods.xTruncate = [](sqlite3_file* to, sqlite3_int64 size) {
      RecordChange(
          to, [&](File& file) { file.changes.push_back({static_cast<size_t>(size), "", true}); });
      return HooksOf(to).real->xTruncate(to, size);
    };
    hooks.methods.xSync = [](sqlite3_file* to, int) {
      RecordChange(to, [](File& file) {
        if (current->ignores_syncs) return;
        for (const Change& change : std::exchange(file.changes, {})) change.ApplyTo(file.synced);
      });
      return SQLITE_OK;
    };
    handle->pMethods = &hooks.methods;
    return code;
  }

  static int Delete(sqlite3_vfs*, const char* name, int sync) {
    const std::lock_guard lock(current->mutex_);
    current->files_[name] = {};
    return current->real_->xDelete(current->real_, name, sync);
  }

  static inline VolatileDisk* current = nullptr;

  sqlite3_vfs* const real_;
  sqlite3_vfs vfs_;
  std::mutex mutex_;
  std::map<std::string, File> files_;
  std::map<sqlite3_file*, Hooks> hooks_;
};

}  // namespace treefall
