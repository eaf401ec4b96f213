#include "agent/inspect/host_sources.h"

#include <fcntl.h>
#include <iconv.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <optional>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "agent/spool/system.h"
#include "analysis/symbols/host_symbols.h"

namespace treefall::inspect {
namespace {

int64_t Nanos(const timespec& time) { return time.tv_sec * 1'000'000'000 + time.tv_nsec; }

// Returns the encoding that a comment in the first two lines declares (PEP 263), or "".
std::string DeclaredEncoding(std::string_view text) {
  text = text.substr(0, text.find('\n', text.find('\n') + 1));
  const size_t at = std::min(text.find("coding:"), text.find("coding="));
  if (at == text.npos || text.rfind('#', at) == text.npos) return "";
  text.remove_prefix(std::min(text.find_first_not_of(" \t", at + 7), text.size()));
  return {text.begin(), std::ranges::find_if_not(text, [](char c) {
            return absl::ascii_isalnum(c) || c == '-' || c == '_';
          })};
}

std::optional<std::string> AsUtf8(std::string text, const std::string& encoding) {
  // Python and iconv spell some names differently, as with "latin-1" and "euc_jp".
  for (const std::string& name : {encoding, absl::StrReplaceAll(encoding, {{"_", "-"}}),
                                  absl::StrReplaceAll(encoding, {{"_", ""}, {"-", ""}})}) {
    iconv_t converter = iconv_open("UTF-8", name.c_str());
    if (reinterpret_cast<intptr_t>(converter) == -1) continue;
    std::string out(4 * text.size(), '\0');
    char *from = text.data(), *to = out.data();
    size_t left = text.size(), out_left = out.size();
    iconv(converter, &from, &left, &to, &out_left);
    iconv_close(converter);
    if (left == 0) return out.substr(0, out.size() - out_left);
  }
  return std::nullopt;
}

// Generated code often has the name of the file that it was made from, but different lines.
bool IsTextOfPythonFrame(const std::vector<std::string>& lines, const v1::Frame& frame,
                         int first_line) {
  const std::string extension = std::filesystem::path(frame.file()).extension();
  const bool is_script = !lines.empty() && lines[0].starts_with("#!");
  if (!is_script && !extension.empty() && extension != ".py" && extension != ".wsgi") return false;
  if (frame.function().starts_with('<')) return true;
  if (first_line < 1 || first_line > std::ssize(lines)) return false;
  const std::string& first = lines[first_line - 1];
  return absl::StrContains(first, '@') || absl::StrContains(first, frame.function());
}

}  // namespace

void HostSources::AttachSource(v1::Frame& frame, int64_t loaded_nanos, int first_line) {
  if (!frame.has_line() || !frame.file().starts_with('/')) return;
  const auto [known, is_new] = files_.try_emplace(frame.file());
  File& file = known->second;
  if (is_new) file = Read(frame.file(), !frame.has_native());
  if (file.source == nullptr || loaded_nanos == 0) return;
  if (file.changed_nanos > loaded_nanos) {
    frame.set_source_state(v1::SOURCE_STATE_CHANGED);
  } else if (!frame.has_native() && !IsTextOfPythonFrame(file.lines, frame, first_line)) {
    generated_files_.insert(frame.file());
  } else {
    frame.set_source(file.source->hash());
    file.is_attached = true;
  }
}

std::vector<agent::Source*> HostSources::all() const {
  std::vector<agent::Source*> sources;
  for (const auto& [path, file] : files_) {
    if (file.is_attached) sources.push_back(file.source.get());
  }
  return sources;
}

int64_t HostSources::BuildTimeNanos(const std::string& binary) const {
  struct stat status{};
  return stat(PathUnder(root_, binary).c_str(), &status) == 0 ? Nanos(status.st_mtim) : 0;
}

HostSources::File HostSources::Read(const std::string& path, bool is_python) {
  constexpr int kFlags = O_RDONLY | O_CLOEXEC | O_NONBLOCK;
  spool::ScopedFd file(open(PathUnder(root_, path).c_str(), kFlags));
  if (!file && is_sysroot_ && !is_python) file = spool::ScopedFd(open(path.c_str(), kFlags));
  struct stat status{};
  if (!file || fstat(file.get(), &status) != 0 || !S_ISREG(status.st_mode) ||
      static_cast<size_t>(status.st_size) > max_bytes_) {
    return {};
  }
  std::string text(status.st_size, '\0');
  if (read(file.get(), text.data(), text.size()) != status.st_size) return {};
  if (text.starts_with("\xEF\xBB\xBF")) text.erase(0, 3);
  if (const std::string encoding = is_python ? DeclaredEncoding(text) : ""; !encoding.empty()) {
    std::optional<std::string> decoded = AsUtf8(std::move(text), encoding);
    if (!decoded) return {};
    text = *std::move(decoded);
  }
  absl::StrReplaceAll({{"\r\n", "\n"}, {"\r", "\n"}}, &text);
  using Kind = agent::Source::Kind;
  std::vector<std::string> lines;
  if (is_python) lines = absl::StrSplit(text, '\n');
  // Native sources use mtime, because copying preserves it and so it is comparable to a binary's.
  return {std::make_unique<agent::Source>(std::move(text), std::vector<uint32_t>(),
                                          is_python ? Kind::kPython : Kind::kNative, rules_.names,
                                          rules_.known),
          Nanos(is_python && !is_sysroot_ ? status.st_ctim : status.st_mtim), std::move(lines)};
}

}  // namespace treefall::inspect
