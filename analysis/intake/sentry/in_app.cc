#include "analysis/intake/sentry/in_app.h"

#include <algorithm>
#include <map>
#include <optional>
#include <set>
#include <string_view>

#include "analysis/graph/frames.h"
#include "analysis/grouping/stable_names.h"
#include "analysis/intake/traces/python.h"
#include "common/in_app/dotnet.h"
#include "common/in_app/go.h"
#include "common/in_app/in_app.h"
#include "common/in_app/java.h"
#include "common/in_app/javascript.h"
#include "common/in_app/php.h"
#include "common/in_app/ruby.h"

namespace treefall::intake {
namespace {

std::optional<bool> MarkOf(const SentFrame& each) {
  const Json& mark = (*each.sent)["in_app"];
  return mark.is_null() ? std::nullopt : std::optional(mark.is_true());
}

std::string_view TopPackageOf(const v1::Frame& frame) {
  return std::string_view(frame.module()).substr(0, frame.module().find('.'));
}

// The path of such a frame is relative or made up. Python's SDK puts the working directory before
// it, and so takes it for the application's.
bool HasNoRealPath(const v1::Frame& frame) {
  return frame.file().starts_with('<') || IsCythonFile(frame.file());
}

class InAppDecider {
 public:
  InAppDecider(const Json& event, std::span<const SentFrame> frames) {
    if (std::ranges::any_of(frames, [](auto each) { return IsCythonFile(each.frame->file()); })) {
      for (const Json& each : event["modules"].items()) distributions_.insert(each.name());
    }
    for (const SentFrame& each : frames) {
      const v1::Frame& frame = *each.frame;
      const std::optional<bool> mark = MarkOf(each);
      if (mark == true) languages_with_marks_.insert(frame.language());
      if (frame.language() == "python" && !HasNoRealPath(frame) && !frame.module().empty()) {
        python_packages_[TopPackageOf(frame)] |= IsPythonFileOwn(frame, mark);
      } else if (frame.language() == "go" && frame.module() == "main") {
        go_main_folder_ = GoModuleFolder(frame.file());
      } else if (frame.language() == "php" && mark == false && !frame.file().starts_with('[') &&
                 !frame.function().starts_with("Sentry\\")) {
        has_php_excludes_ |= !IsPhpFileInApp(frame.file());
      }
    }
  }

  bool IsInApp(const SentFrame& each) const {
    const v1::Frame& frame = *each.frame;
    const std::string& language = frame.language();
    const std::optional<bool> mark = MarkOf(each);
    if (language == "python") return IsPythonFrameOwn(each, mark);
    if (IsJavaScript(language)) return mark != false && IsJavaScriptFileInApp(frame.file());

    const bool has_marks = languages_with_marks_.contains(language);
    // In a program built with `-trimpath`, which has no absolute paths, Go's SDK marks all as
    // false.
    const bool is_trimmed = language == "go" && !has_marks && !frame.file().empty() &&
                            (*each.sent)["abs_path"].text().empty();
    if (!is_trimmed && !mark.value_or(!has_marks)) return false;
    // These SDKs mark a frame as the application's if no setting says otherwise.
    if (language == "go") return IsGoFrameInApp(frame.module(), frame.file(), go_main_folder_);
    if (language == "csharp") return IsDotNetNameInApp(frame.module());
    if (language == "php") return (mark && has_php_excludes_) || IsPhpFileInApp(frame.file());
    if (mark) return true;
    if (language == "ruby") return IsRubyFileInApp(frame.file());
    return language == "java" && IsJavaClassInApp(frame.module());
  }

 private:
  // The SDK marks an installed package only if the user listed it. It marks the standard library
  // too if that is below the working directory.
  static bool IsPythonFileOwn(const v1::Frame& frame, std::optional<bool> mark) {
    if (!mark) return IsInAppPythonFrame(frame);
    return *mark && LocationOf({.path = frame.file()}, {}) != PythonLocation::kStandardLibrary;
  }

  bool IsPythonFrameOwn(const SentFrame& each, std::optional<bool> mark) const {
    const v1::Frame& frame = *each.frame;
    if (mark == false || !HasNoRealPath(frame)) return IsPythonFileOwn(frame, mark);
    const auto package = python_packages_.find(TopPackageOf(frame));
    const bool is_known = package != python_packages_.end();
    if (!IsCythonFile(frame.file()))
      return (!is_known || package->second) && IsInAppPythonFrame(frame);
    if (is_known) return package->second;
    // The application has its sources with it, and is not among the installed distributions.
    return !(*each.sent)["context_line"].text().empty() && !distributions_.empty() &&
           !distributions_.contains(TopPackageOf(frame));
  }

  std::set<std::string_view> languages_with_marks_;
  // Whether each top-level package is the application's, going by its frames that have real paths.
  std::map<std::string_view, bool> python_packages_;
  std::set<std::string_view> distributions_;
  std::string_view go_main_folder_;
  bool has_php_excludes_ = false;
};

}  // namespace

void DecideInApp(const Json& event, std::span<const SentFrame> frames) {
  const InAppDecider decider(event, frames);
  for (const SentFrame& each : frames) ChangeInApp(*each.frame, decider.IsInApp(each));
}

}  // namespace treefall::intake
