#include "ui-cli/upload/files.h"

#include <algorithm>
#include <array>
#include <deque>
#include <filesystem>
#include <map>
#include <set>
#include <string_view>

#include "absl/strings/str_cat.h"

namespace treefall::cli {
namespace {

namespace fs = std::filesystem;

// Other hidden folders are walked, because frameworks build into `.next` and the like.
constexpr auto kSkippedFolders = std::to_array<std::string_view>(
    {".git", ".hg", ".svn", ".bzr", ".jj", ".idea", ".vscode", ".cache", ".mypy_cache",
     ".pytest_cache", ".ruff_cache", ".tox", ".nox", ".ssh", ".aws", ".gnupg", "__pycache__",
     "node_modules"});

bool IsSkippedFolder(const fs::path& folder) {
  std::error_code ignored;
  return std::ranges::count(kSkippedFolders, folder.filename().native()) > 0 ||
         fs::exists(folder / "pyvenv.cfg", ignored) || fs::exists(folder / "conda-meta", ignored);
}

bool MayHoldSecrets(const fs::path& file) {
  const fs::path extension = file.extension();
  return file.filename().native().starts_with('.') || extension == ".env" || extension == ".pem" ||
         extension == ".key";
}

bool Contains(const fs::path& outer, const fs::path& inner) {
  return std::mismatch(outer.begin(), outer.end(), inner.begin(), inner.end()).first == outer.end();
}

// Throws fs::filesystem_error.
class Finder {
 public:
  void AddFile(const fs::path& path, bool named) {
    const auto [known, added] = by_name_.try_emplace(NormalPath(path), files_.size());
    if (added) files_.push_back({.path = path, .name = known->first});
    files_[known->second].named |= named;
  }

  // Links are followed last, so that a folder that is also reached by a link keeps its real name.
  void AddFolder(const fs::path& root) {
    std::set<fs::path> seen;
    for (std::deque<fs::path> queue = {root}; !queue.empty();) {
      const fs::path folder = std::move(queue.front());
      queue.pop_front();
      const fs::path real = fs::canonical(folder);
      if (!seen.insert(real).second) continue;
      std::vector<fs::directory_entry> entries(fs::directory_iterator(folder), {});
      std::sort(entries.begin(), entries.end());
      for (const fs::directory_entry& entry : entries) {
        std::error_code dangling;
        if (entry.is_regular_file(dangling)) {
          if (!MayHoldSecrets(entry.path())) AddFile(entry.path(), /*named=*/false);
        } else if (!entry.is_directory(dangling) || IsSkippedFolder(entry.path())) {
          continue;
        } else if (!entry.is_symlink()) {
          queue.push_front(entry.path());
        } else if (!Contains(fs::canonical(entry.path()), real)) {
          queue.push_back(entry.path());
        }
      }
    }
  }

  std::vector<LocalFile> Finish() && { return std::move(files_); }

 private:
  std::vector<LocalFile> files_;
  std::map<std::string, size_t> by_name_;
};

absl::Status CannotRead(const std::string& path, const std::string& cause) {
  return absl::NotFoundError(absl::StrCat("cannot read ", path, ": ", cause));
}

}  // namespace

std::string NormalPath(const std::string& path) { return fs::path(path).lexically_normal(); }

absl::StatusOr<std::vector<LocalFile>> FindFiles(const std::vector<std::string>& paths) {
  Finder finder;
  for (const std::string& path : paths) {
    std::error_code error;
    const fs::file_status status = fs::status(path, error);
    if (error) return CannotRead(path, error.message());
    if (fs::is_regular_file(status)) {
      finder.AddFile(path, /*named=*/true);
      continue;
    }
    if (!fs::is_directory(status)) return CannotRead(path, "it is neither a file nor a folder");
    try {
      finder.AddFolder(path);
    } catch (const fs::filesystem_error& failure) {
      return CannotRead(failure.path1().empty() ? path : failure.path1().native(),
                        failure.code().message());
    }
  }
  return std::move(finder).Finish();
}

}  // namespace treefall::cli
