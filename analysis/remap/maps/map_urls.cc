#include "analysis/remap/maps/map_urls.h"

#include <algorithm>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"

namespace treefall {
namespace {

constexpr size_t kNone = std::string_view::npos;
constexpr std::string_view kBlanks = " \t\r\n\f\v";
constexpr std::string_view kKey = "sourceMappingURL=";

// On some systems absl::string_view is not std::string_view.
absl::string_view ForAbseil(std::string_view text) { return {text.data(), text.size()}; }

std::string_view Trim(std::string_view text) {
  const size_t first = text.find_first_not_of(kBlanks);
  if (first == kNone) return {};
  return text.substr(first, text.find_last_not_of(kBlanks) + 1 - first);
}

// Returns the URL of an annotation that runs to the end of `line`. Code may precede it.
std::optional<std::string_view> UrlAtEndOf(std::string_view line) {
  const size_t key = line.rfind(kKey);
  if (key == kNone) return std::nullopt;
  const std::string_view before = Trim(line.substr(0, key));
  std::string_view url = line.substr(key + kKey.size());
  if (before.ends_with("/*#") || before.ends_with("/*@")) {
    if (!url.ends_with("*/")) return std::nullopt;
    url.remove_suffix(2);
  } else if (!before.ends_with('#') && !before.ends_with("//@")) {
    return std::nullopt;
  }
  url = Trim(url);
  // A quote means that the match is inside a string literal, as in a tool that writes such
  // comments.
  if (url.empty() || url.find_first_of(" \t\"'`") != kNone) return std::nullopt;
  return url;
}

bool IsComment(std::string_view line) {
  return line.starts_with("//") || line.starts_with('#') ||
         (line.starts_with("/*") && line.find("*/", 2) == line.size() - 2);
}

// A `%` that is not followed by two hex digits is kept, as in a browser.
std::string DecodePercents(std::string_view text) {
  std::string decoded;
  decoded.reserve(text.size());
  for (size_t at = 0; at < text.size(); ++at) {
    if (text[at] == '%' && at + 2 < text.size() && absl::ascii_isxdigit(text[at + 1]) &&
        absl::ascii_isxdigit(text[at + 2])) {
      decoded += absl::HexStringToBytes(ForAbseil(text.substr(at + 1, 2)));
      at += 2;
    } else {
      decoded += text[at];
    }
  }
  return decoded;
}

// Returns the length of "scheme:", or 0. A single letter is a Windows drive, not a scheme.
size_t SchemeLength(std::string_view url) {
  const auto end = std::find_if_not(url.begin(), url.end(), [](char c) {
    return absl::ascii_isalnum(c) || c == '+' || c == '-' || c == '.';
  });
  const size_t length = end - url.begin();
  return length >= 2 && absl::ascii_isalpha(url[0]) && end != url.end() && *end == ':' ? length + 1
                                                                                       : 0;
}

// The length of "scheme://host", or 0 for a path.
size_t OriginLength(std::string_view url) {
  const size_t scheme = SchemeLength(url);
  if (scheme == 0 || !url.substr(scheme).starts_with("//")) return scheme;
  return std::min(url.find('/', scheme + 2), url.size());
}

std::string PathIfFileUrl(std::string_view url) {
  if (!absl::StartsWithIgnoreCase(ForAbseil(url), "file:")) return std::string(url);
  url.remove_prefix(OriginLength(url));
  return DecodePercents(url.substr(0, url.find_first_of("?#")));
}

std::string WithoutDots(const std::string& path) {
  const bool absolute = path.starts_with('/');
  std::vector<absl::string_view> kept;
  for (const absl::string_view part : absl::StrSplit(path, '/', absl::SkipEmpty())) {
    if (part == ".") continue;
    if (part == ".." && !kept.empty() && kept.back() != "..") {
      kept.pop_back();
    } else if (part != ".." || !absolute) {
      kept.push_back(part);
    }
  }
  return absl::StrCat(absolute ? "/" : "", absl::StrJoin(kept, "/"));
}

}  // namespace

std::optional<std::string_view> FindMapUrl(std::string_view generated) {
  for (generated = Trim(generated); !generated.empty();) {
    const size_t start = generated.find_last_of("\r\n") + 1;
    const std::string_view line = Trim(generated.substr(start));
    if (const std::optional<std::string_view> url = UrlAtEndOf(line)) return url;
    if (!IsComment(line)) break;
    generated = Trim(generated.substr(0, start));
  }
  return std::nullopt;
}

bool IsDataUrl(std::string_view url) { return absl::StartsWithIgnoreCase(ForAbseil(url), "data:"); }

absl::StatusOr<std::string> DecodeDataUrl(std::string_view url) {
  const size_t comma = url.find(',');
  if (!IsDataUrl(url) || comma == kNone) {
    return absl::InvalidArgumentError("a data: URL must have the form data:TYPE[;base64],CONTENT");
  }
  std::string content = DecodePercents(url.substr(comma + 1));
  if (!absl::EndsWithIgnoreCase(ForAbseil(url.substr(0, comma)), ";base64")) return content;
  std::string decoded;
  if (!absl::Base64Unescape(content, &decoded) && !absl::WebSafeBase64Unescape(content, &decoded)) {
    return absl::InvalidArgumentError("the content of the data: URL is not valid base64");
  }
  return decoded;
}

std::string ResolveReference(std::string_view base, std::string_view reference) {
  std::string target = PathIfFileUrl(reference);
  if (SchemeLength(target) > 0) return target;
  if (SchemeLength(reference) > 0) return WithoutDots(target);

  const std::string from = IsDataUrl(base) ? "" : PathIfFileUrl(base);
  const std::string origin = from.substr(0, OriginLength(from));
  if (target.starts_with("//") && !origin.empty()) {
    return origin.substr(0, SchemeLength(origin)) + target;
  }
  if (target.starts_with('/')) return origin + WithoutDots(target);
  std::string path = from.substr(origin.size());
  if (!origin.empty()) path = path.empty() ? "/" : path.substr(0, path.find_first_of("?#"));
  return origin + WithoutDots(path.substr(0, path.rfind('/') + 1) + target);
}

}  // namespace treefall
