#include "analysis/text/python_version.h"

#include <charconv>

namespace treefall {
namespace {

bool ConsumeNumber(std::string_view& text, int& number) {
  if (text.starts_with('-')) return false;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  text.remove_prefix(end - text.data());
  return error == std::errc();
}

bool ConsumeDot(std::string_view& text) {
  if (!text.starts_with('.')) return false;
  text.remove_prefix(1);
  return true;
}

}  // namespace

std::optional<PythonVersion> ParsePythonVersion(std::string_view text) {
  PythonVersion version;
  const bool valid = ConsumeNumber(text, version.major) && ConsumeDot(text) &&
                     ConsumeNumber(text, version.minor) &&
                     (text.empty() || (ConsumeDot(text) && ConsumeNumber(text, version.micro)));
  return valid ? std::optional(version) : std::nullopt;
}

}  // namespace treefall
