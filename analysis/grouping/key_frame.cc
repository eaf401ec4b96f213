#include "analysis/grouping/key_frame.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "analysis/grouping/key_parts.h"
#include "analysis/grouping/stable_names.h"
#include "analysis/grouping/v1_hashes.h"
#include "analysis/text/source_lines.h"

namespace treefall {
namespace {

// A line of code that is longer than this is taken to be minified. Sentry's SDKs cut a line to 140.
constexpr size_t kMaxPlainLineBytes = 240;
constexpr size_t kMaxMinifiedFunctionBytes = 2;
// Only this many statements before one are compared with it.
constexpr size_t kMaxTwinDistance = 500;

std::string_view StemOf(const v1::Frame& frame) {
  const std::string_view name = FileNameOf(frame);
  return name.substr(0, name.size() - (name.ends_with(".py") ? 3 : 0));
}

int TwinsOf(const FrameStatement& at) {
  const SourceStatement& statement = at.source->statements()[at.index];
  const auto earlier = std::span(at.source->statements()).first(at.index);
  if (BytesOf(statement.tokens) > kMaxStatementBytes) return 0;
  return static_cast<int>(std::ranges::count_if(
      earlier.last(std::min(earlier.size(), kMaxTwinDistance)), [&](const SourceStatement& each) {
        // Statements on one line count as one, since only some runtimes report columns.
        return each.function == statement.function &&
               each.tokens[0].line != statement.tokens[0].line &&
               std::ranges::equal(each.tokens, statement.tokens, {}, &SourceToken::text,
                                  &SourceToken::text);
      }));
}

}  // namespace

uint64_t KeyFrame::Hash() const {
  KeyHash hash;
  hash.Add(module).Add(class_name).Add(function);
  if (statement) hash.Add("tokens").Add(statement->hash);
  if (twins > 0) hash.Add("twins").Add(twins);
  if (line) hash.Add("line").Add(*line);
  if (column) hash.Add("column").Add(*column);
  if (!callee.empty()) hash.Add("callee").Add(callee);
  if (address) hash.Add("address").Add(*address);
  return hash.value();
}

void KeyFrame::Describe(v1::IssueKey::Statement& shown) const {
  shown.set_module(KeyText(module));
  shown.set_function(DottedKeyText(class_name, function));
  if (statement) shown.set_text(statement->text);
  if (address) shown.set_text(absl::StrCat("0x", absl::Hex(*address)));
  if (line) shown.set_line(*line);
  if (column) shown.set_column(*column);
  shown.set_callee(KeyText(callee));
}

SourceLevel SourceLevelOf(const v1::Frame& frame) {
  // A printed frame of code from `eval` has neither a source nor a module.
  if (frame.source().empty() && (frame.module().empty() || frame.language() != "python"))
    return SourceLevel::kPrinted;
  if (frame.source_state() != v1::SOURCE_STATE_EXCERPT) return SourceLevel::kWhole;
  return frame.module().empty() && frame.language() == "python" ? SourceLevel::kPrinted
                                                                : SourceLevel::kExcerpt;
}

bool FrameReader::IsInApp(const v1::Frame& frame) const {
  if (options_.is_version_1 && frame.has_v1_in_app()) return frame.v1_in_app();
  return frame.in_app() ||
         (frame.excluded() && (options_.is_version_1 || options_.without_libraries));
}

bool FrameReader::IsIgnored(const v1::Frame& frame) const {
  return options_.is_version_1
             ? frame.synthetic()
             : IsForwardingFrame(frame.language(), frame.module(), frame.function());
}

// The file name replaces an ambiguous module: every script is `__main__`, and many templates run in
// one module. The folder is left out because it changes with each deploy.
std::string FrameReader::ModuleOf(const v1::Frame& frame) const {
  const bool is_old = options_.is_version_1, is_python = frame.language() == "python";
  std::string module = is_old || is_python ? frame.module().substr(0, frame.module().find("$$"))
                                           : StableModule(frame.language(), frame.module());
  // A frame that Treefall made for a template has the template's name as its module.
  const bool is_template = is_python && !HasPythonText(frame) && !frame.synthetic();
  if (module.empty() || module == "__main__" || module == "__mp_main__" || is_template ||
      (options_.as_printed && (is_python || is_old))) {
    return !is_old && IsJavaScript(frame.language()) ? StableFileName(StemOf(frame))
                                                     : std::string(StemOf(frame));
  }
  // Libraries move code among their private modules, as `pathlib` did to `pathlib._local`.
  return IsInApp(frame) ? module : module.substr(0, module.find("._"));
}

KeyFrame FrameReader::FunctionOf(const v1::Frame& frame, std::string_view name) const {
  const bool is_old = options_.is_version_1;
  const bool is_renamed = is_old && frame.has_v1_function() && !DecodeV1Hash(frame.v1_function());
  if (name.empty()) name = is_renamed ? frame.v1_function() : frame.function();
  KeyFrame key_frame;
  key_frame.function = is_old ? std::string(name) : StableFunction(frame.language(), name);
  // A function name is stable across builds, so the binary's name is used only without one.
  if (IsNative(frame)) {
    if (name.empty()) key_frame.module = frame.module();
    return key_frame;
  }
  key_frame.module = ModuleOf(frame);
  if (!IsInApp(frame)) return key_frame;
  // Only CPython 3.11 and later have qualified names, so the class comes from the source.
  if (const std::optional<FrameStatement> at = ParsedStatement(frame)) {
    if (at->function != nullptr && SourceLevelOf(frame) == SourceLevel::kWhole)
      key_frame.class_name = at->function->class_name;
  } else if (const auto statement = IndexedStatement(frame, name, "");
             statement && statement->class_name != key_frame.function) {
    key_frame.class_name = statement->class_name;
  }
  return key_frame;
}

void FrameReader::AddStatement(const v1::Frame& frame, std::string_view callee,
                               KeyFrame& key_frame) const {
  const bool is_current = !options_.is_version_1 && !options_.as_printed;
  if (const std::optional<FrameStatement> at = ParsedStatement(frame)) {
    key_frame.statement = FormOfTokens(at->tokens);
  } else if (const std::optional<Statement> statement =
                 IndexedStatement(frame, key_frame.function, callee)) {
    key_frame.statement = {statement->hash, std::string(statement->text)};
    if (options_.is_version_1 && !frame.remapping().has_generated())
      key_frame.statement->hash = DecodeV1Hash(frame.v1_function()).value_or(statement->hash);
  }
  // CPython 3.9 puts a failing `__exit__` on another line than the statement that is in the key.
  if (is_current && key_frame.statement && IsInApp(frame) && !callee.ends_with("exit__") &&
      SourceLevelOf(frame) == SourceLevel::kWhole) {
    const std::optional<FrameStatement> at = StatementOfFrame(frame, sources_);
    if (at && !at->is_arrow_body) key_frame.twins = TwinsOf(*at);
  }
}

bool FrameReader::IsMinified(const v1::Frame& frame) const {
  if (options_.is_version_1 || !IsJavaScript(frame.language()) || !frame.has_column() ||
      frame.remapping().has_generated()) {
    return false;
  }
  if (std::cmp_greater(frame.column(), kMaxPlainLineBytes)) return true;
  const StatementIndex* index = IndexOf(frame);
  if (const auto line = index != nullptr ? index->LineAt(LineInSource(frame)) : std::nullopt) {
    return line->text.size() > kMaxPlainLineBytes || line->text.find("{snip}") != line->text.npos;
  }
  const std::string_view file = FileNameOf(frame);
  const size_t name_size = StableFunction(frame.language(), frame.function()).size();
  return frame.line() == 1 || file.find(".min.") != file.npos || StableFileName(file) != file ||
         (name_size > 0 && name_size <= kMaxMinifiedFunctionBytes);
}

const StatementIndex* FrameReader::IndexOf(const v1::Frame& frame) const {
  return HasSource(frame) ? sources_.Statements(frame.source()) : nullptr;
}

// Python's statements, and the single lines of templates and of languages that are not parsed.
std::optional<Statement> FrameReader::IndexedStatement(const v1::Frame& frame,
                                                       std::string_view function,
                                                       std::string_view callee) const {
  const bool is_python = frame.language() == "python";
  if (options_.is_version_1 ? IsNative(frame) : options_.as_printed && !is_python)
    return std::nullopt;
  const StatementIndex* index = IndexOf(frame);
  if (index == nullptr) return std::nullopt;
  const SourceLevel level = SourceLevelOf(frame);
  const int32_t line = LineInSource(frame);
  // A lambda is often one entry of a long table, whose other entries do not concern it.
  const bool is_lambda = function == "<lambda>" && !options_.is_version_1;
  if (!HasPythonText(frame) || is_lambda || options_.as_printed || level == SourceLevel::kPrinted)
    return index->LineAt(line);
  if (level == SourceLevel::kExcerpt) return index->LinesFrom(line);
  return callee == "__exit__" || callee == "__aexit__" ? index->WithAt(line)
                                                       : index->StatementAt(line);
}

// The statement of a language that is written like C. The failing line is used in its place if the
// statement may not be whole in an excerpt, or is a block of markup or data with many expressions.
std::optional<FrameStatement> FrameReader::ParsedStatement(const v1::Frame& frame) const {
  if (options_.is_version_1 || options_.as_printed || frame.language() == "python")
    return std::nullopt;
  const std::optional<FrameStatement> at = StatementOfFrame(frame, sources_);
  if (!at || BytesOf(at->tokens) > kMaxStatementBytes) return std::nullopt;
  constexpr int kMaxLinesAway = 3, kMaxScriptLines = 8;
  const int line = LineInSource(frame);
  const int first = at->tokens.front().line, last = at->tokens.back().LastLine();
  const bool is_usable = SourceLevelOf(frame) == SourceLevel::kWhole
                             ? !IsJavaScript(frame.language()) || last - first < kMaxScriptLines
                             : first >= line - kMaxLinesAway && last <= line + kMaxLinesAway;
  return is_usable ? at : std::nullopt;
}

}  // namespace treefall
