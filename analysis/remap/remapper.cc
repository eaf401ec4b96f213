#include "analysis/remap/remapper.h"

#include <algorithm>
#include <memory>
#include <utility>

#include "absl/strings/ascii.h"
#include "analysis/remap/bytecode/instruction_token.h"
#include "analysis/remap/maps/columns.h"
#include "analysis/remap/release_files.h"
#include "analysis/remap/trace.h"
#include "analysis/remap/upload_resolver.h"
#include "common/in_app/javascript.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

constexpr std::string_view kDefine = "def ";
// How many lines after its first decorator a `def` is searched for.
constexpr int kMaxDecoratorLines = 20;
// Without the generated text, only a function name this short is assumed to be minified.
constexpr size_t kMaxMinifiedNameBytes = 2;

// What Sentry's SDKs call a function that has no name.
constexpr char kAnonymousFunction[] = "?";

bool IsPython(const v1::Frame& frame) { return frame.language() == "python"; }

ColumnUnit UnitOf(const v1::Frame& frame) {
  return IsPython(frame) || frame.language() == "native" ? ColumnUnit::kUtf8 : ColumnUnit::kUtf16;
}

std::string WordAt(std::string_view line, size_t column) {
  const std::string_view rest = line.substr(std::min(column, line.size()), kMaxRemappedTextBytes);
  return {rest.begin(), std::ranges::find_if_not(rest, [](char c) {
            return absl::ascii_isalnum(c) || c == '_' || c == '$' || !absl::ascii_isascii(c);
          })};
}

TextSpan SpanOf(const v1::Frame& frame, const v1::Code* code, const SharedDocument& text) {
  TextSpan span{frame.line()};
  if (!frame.has_column() || frame.column() < 0) {
    if (code == nullptr || text == nullptr || !frame.has_offset()) return span;
    return TokenOfInstruction(*code, frame.offset(), frame.line(), text->text()).value_or(span);
  }
  span.column = frame.column();
  if (frame.has_end_column() && frame.end_column() >= 0) {
    span.end_line = std::max(frame.end_line(), frame.line());
    span.end_column = frame.end_column();
  }
  return span;
}

void SetPosition(const TextSpan& span, bool with_columns, v1::Frame& frame) {
  frame.set_line(span.line);
  frame.set_end_line(with_columns ? span.end_line.value_or(span.line) : span.line);
  if (with_columns && span.column) frame.set_column(*span.column);
  if (with_columns && span.end_column) frame.set_end_column(*span.end_column);
}

// Resolves a frame by its debug id. `files`, which may be null, and `library` must outlive this.
class DebugIdResolver final : public SourceResolver {
 public:
  DebugIdResolver(std::string path, RemapStep step, const ReleaseFiles* files,
                  SourceLibrary& library)
      : generated_{std::move(path)}, step_(std::move(step)), files_(files), library_(library) {}

  const SourceFile& generated() const override { return generated_; }

  std::optional<RemapStep> StepFrom(const SourceFile& /*file*/, bool is_first) override {
    return is_first ? std::optional(step_) : std::nullopt;
  }

  SharedDocument TextAt(const std::string& path) override {
    const ReleaseFile* file = files_ != nullptr ? files_->At(path) : nullptr;
    return file != nullptr ? library_.Text(file->chunks) : nullptr;
  }

 private:
  const SourceFile generated_;
  const RemapStep step_;
  const ReleaseFiles* const files_;
  SourceLibrary& library_;
};

// Resolves a frame by Code.lineage, which must not be empty. The arguments must outlive this.
class LineageResolver final : public SourceResolver {
 public:
  LineageResolver(const v1::Code& code, SourceLibrary& library)
      : code_(code),
        library_(library),
        generated_{
            code.lineage(0).path(),
            TextOf(code.lineage(0).text().empty() ? code.source() : code.lineage(0).text())} {}

  const SourceFile& generated() const override { return generated_; }

  std::optional<RemapStep> StepFrom(const SourceFile& file, bool is_first) override {
    const v1::Ancestor* ancestor = is_first ? &code_.lineage(0) : SourceAt(file.path);
    if (ancestor == nullptr) return std::nullopt;
    RemapStep step{.map_path = ancestor->map_path()};
    if (!ancestor->source_map().empty()) step.map = library_.Map({&ancestor->source_map(), 1});
    if (const uint32_t index = ancestor->made_from();
        index != 0 && std::cmp_less(index, code_.lineage_size())) {
      const v1::Ancestor& source = code_.lineage(static_cast<int>(index));
      step.sources.push_back({source.path(), TextOf(source.text())});
    }
    if (step.map == nullptr && step.sources.empty()) return std::nullopt;
    return step;
  }

  SharedDocument TextAt(const std::string& path) override {
    const v1::Ancestor* ancestor = SourceAt(path);
    return ancestor != nullptr ? TextOf(ancestor->text()) : nullptr;
  }

 private:
  // Skips the first entry: it is the generated file, which may have the same path as its source.
  const v1::Ancestor* SourceAt(const std::string& path) const {
    const auto found = std::find_if(code_.lineage().begin() + 1, code_.lineage().end(),
                                    [&](const v1::Ancestor& each) { return each.path() == path; });
    return found != code_.lineage().end() ? &*found : nullptr;
  }

  SharedDocument TextOf(const std::string& hash) {
    return hash.empty() ? nullptr : library_.Text({&hash, 1});
  }

  const v1::Code& code_;
  SourceLibrary& library_;
  const SourceFile generated_;
};

}  // namespace

void Remapper::Remap(v1::Stack& stack, CodeOf code_of) {
  std::pair<std::string, std::string> called;
  for (v1::Frame& frame : *stack.mutable_frames()) {
    const bool is_python = IsPython(frame);
    const v1::Code* code = frame.code() != 0 ? code_of(frame.code()) : nullptr;
    if (uploads_ == nullptr && frame.debug_id().empty() &&
        (code == nullptr || code->lineage().empty()))
      continue;
    const auto [known, is_new] = cache_.try_emplace(frame.SerializeAsString());
    Remapped& remapped = known->second;
    if (is_new) {
      remapped.names = Remap(remapped.frame = frame, code);
      if (const std::optional<std::string> name = NameInSource(remapped.frame))
        remapped.source_name = Shorten(*name, kMaxRemappedTextBytes);
    }
    frame = remapped.frame;
    // A map does not name functions. If it has no source text, the best name is the one that it
    // gives at the caller's call site.
    if (!is_python && frame.remapping().has_generated() && !called.second.empty() &&
        (frame.function() == called.first ||
         (called.first.empty() && frame.function().size() <= kMaxMinifiedNameBytes))) {
      frame.set_function(called.second);
    }
    called = remapped.names;
    std::optional<std::string> name = remapped.source_name;
    // A bundler may wrap top-level code in a function of its own, which then has a caller.
    if (name && name->empty())
      name = &frame == &stack.frames(0) ? frame.function() : kAnonymousFunction;
    if (name && *name != frame.function()) {
      frame.set_v1_function(frame.function());
      frame.set_function(*name);
    }
  }
}

// Returns the name that the source gives to the function of a remapped JavaScript frame, or "" for
// top-level code.
std::optional<std::string> Remapper::NameInSource(const v1::Frame& frame) {
  const std::optional<Syntax> syntax = SyntaxOfFile(frame.file());
  const auto text = std::ranges::find(texts_, frame.source(), &Document::hash);
  if (IsPython(frame) || !frame.remapping().has_generated() || syntax != Syntax::kJavaScript ||
      text == texts_.end() || !frame.has_column()) {
    return std::nullopt;
  }
  const ParsedSource* source = library_.Parsed(frame.source(), *syntax);
  if (source == nullptr) return std::nullopt;
  const SourceFunction* function = source->FunctionAt(
      frame.line(), Utf8ColumnOf((*text)->lines().Line(frame.line()), frame.column()));
  if (function == nullptr) return "";
  if (function->name.empty()) return kAnonymousFunction;
  const std::string class_name(function->class_name);
  if (function->name == "constructor" && !class_name.empty()) return "new " + class_name;
  return (class_name.empty() ? "" : class_name + ".") + std::string(function->name);
}

std::pair<std::string, std::string> Remapper::Remap(v1::Frame& frame, const v1::Code* code) {
  if (frame.line() < 1) return {};
  std::vector<std::unique_ptr<SourceResolver>> resolvers;
  if (code != nullptr && !code->lineage().empty()) {
    resolvers.push_back(std::make_unique<LineageResolver>(*code, library_));
  }
  if (auto [map, path] = library_.MapWithId(frame.debug_id()); map != nullptr) {
    resolvers.push_back(
        std::make_unique<DebugIdResolver>(frame.file(), RemapStep{map, path}, uploads_, library_));
  } else if (uploads_ != nullptr && !uploads_->WithSimilarName(frame.file()).empty()) {
    resolvers.push_back(std::make_unique<UploadResolver>(*uploads_, frame, library_));
  }

  std::string doubt;
  for (const std::unique_ptr<SourceResolver>& resolver : resolvers) {
    const SharedDocument& text = resolver->generated().text;
    const TextSpan span = SpanOf(frame, code, text);
    const TraceResult traced = Trace(*resolver, library_, span, UnitOf(frame));
    if (traced.steps == 0) {
      if (doubt.empty()) doubt = traced.doubt;
      continue;
    }
    MoveToSource(frame, code, *resolver, traced);
    if (IsPython(frame) || !span.column) return {};
    if (text == nullptr) return {"", traced.name};
    const std::string_view line = text->lines().Line(span.line);
    return {WordAt(line, Utf8ColumnOf(line, *span.column)), traced.name};
  }

  if (!doubt.empty()) {
    frame.mutable_remapping()->set_doubt(doubt);
  } else if (!resolvers.empty() && frame.source().empty() && frame.in_app() &&
             FileName(resolvers.back()->generated().path) == FileName(frame.file())) {
    AttachText(frame, resolvers.back()->generated().text);
    if (!frame.source().empty()) frame.mutable_remapping();
  }
  return {};
}

void Remapper::MoveToSource(v1::Frame& frame, const v1::Code* code, SourceResolver& resolver,
                            const TraceResult& traced) {
  v1::Frame moved;
  moved.set_file(traced.file.path);
  moved.set_language(frame.language());
  const bool is_dependency = !IsPython(frame) && !IsJavaScriptFileInApp(traced.file.path);
  moved.set_in_app(frame.in_app() && !traced.ignored && !is_dependency);
  const bool was_in_app =
      (frame.has_v1_in_app() ? frame.v1_in_app() : frame.in_app()) && !traced.ignored;
  if (was_in_app != moved.in_app()) moved.set_v1_in_app(was_in_app);
  moved.set_synthetic(frame.synthetic());
  moved.set_repeats(frame.repeats());
  moved.set_omitted_before(frame.omitted_before());
  SetPosition(traced.span, code == nullptr || !code->omit_columns(), moved);
  AttachText(moved, traced.file.text);

  const std::string name = code != nullptr ? DefinedName(*code, resolver, traced) : "";
  const bool is_renamed = !name.empty() && name != frame.function();
  moved.set_function(is_renamed ? name : frame.function());
  if (!is_renamed) moved.set_qualified_name(frame.qualified_name());
  // For other languages, the translator chose the module name, which may hold an address.
  if (traced.file.path.ends_with(".py")) moved.set_module(frame.module());

  v1::Remapping& remapping = *moved.mutable_remapping();
  remapping.set_method(traced.by_tokens ? v1::Remapping::METHOD_TOKENS
                                        : v1::Remapping::METHOD_SOURCE_MAP);
  remapping.set_confidence(traced.confidence);
  if (frame.source().empty() || frame.source_state() == v1::SOURCE_STATE_MISMATCHED) {
    AttachText(frame, resolver.generated().text);
  }
  *remapping.mutable_generated() = std::move(frame);
  frame = std::move(moved);
}

// The original name of a Python function that the translator may have renamed. Empty if unknown.
std::string Remapper::DefinedName(const v1::Code& code, SourceResolver& resolver,
                                  const TraceResult& traced) {
  const SharedDocument& text = resolver.generated().text;
  if (text == nullptr || traced.file.text == nullptr) return "";
  const int64_t first = code.lines().first_line();
  for (int64_t number = first; number < first + kMaxDecoratorLines; ++number) {
    const std::string_view line = text->lines().Line(number);
    const size_t start = line.find(kDefine);
    if (start == std::string_view::npos) continue;
    const auto column = static_cast<int32_t>(start + kDefine.size());
    if (WordAt(line, column) != code.function()) return "";
    const auto at = static_cast<int32_t>(number);
    const TraceResult found = Trace(
        resolver, library_, {at, column, at, column + static_cast<int32_t>(code.function().size())},
        ColumnUnit::kUtf8);
    if (found.file.path != traced.file.path || found.steps == 0 || !found.span.column ||
        found.span.line > traced.span.line) {
      return "";
    }
    const std::string_view written = traced.file.text->lines().Line(found.span.line);
    return written.substr(0, *found.span.column).ends_with(kDefine)
               ? WordAt(written, *found.span.column)
               : "";
  }
  return "";
}

void Remapper::AttachText(v1::Frame& frame, const SharedDocument& text) {
  if (text == nullptr || text->storage_state() == Document::StorageState::kTooLarge) return;
  frame.set_source(text->hash());
  frame.clear_source_state();
  frame.clear_source_line_offset();
  if (std::ranges::count(texts_, text->hash(), &Document::hash) == 0) texts_.push_back(text);
}

void UndoRemap(v1::Frame& frame) {
  if (!frame.has_remapping()) return;
  if (frame.remapping().has_generated()) {
    v1::Frame generated = frame.remapping().generated();
    frame = std::move(generated);
  } else if (frame.remapping().doubt().empty()) {
    frame.clear_source();
  }
  frame.clear_remapping();
}

}  // namespace treefall
