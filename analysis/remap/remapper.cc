#include "analysis/remap/remapper.h"

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "analysis/remap/bytecode/instruction_token.h"
#include "analysis/remap/maps/columns.h"
#include "analysis/remap/release_files.h"
#include "analysis/remap/trace.h"
#include "analysis/remap/upload_resolver.h"

namespace treefall {
namespace {

constexpr std::string_view kDefine = "def ";
// How far below its first decorator a definition is looked for.
constexpr int kMostDecoratorLines = 20;
// Without the text that ran, only a name this short is taken for a minifier's.
constexpr size_t kLongestMinified = 2;

bool IsPython(const v1::Frame& frame) { return frame.language() == "python"; }

ColumnUnit UnitOf(const v1::Frame& frame) {
  return IsPython(frame) || frame.language() == "native" ? ColumnUnit::kUtf8 : ColumnUnit::kUtf16;
}

std::string WordAt(std::string_view line, size_t column) {
  const std::string_view rest = line.substr(std::min(column, line.size()));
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

void Place(const TextSpan& span, bool with_columns, v1::Frame& frame) {
  frame.set_line(span.line);
  frame.set_end_line(with_columns ? span.end_line.value_or(span.line) : span.line);
  if (with_columns && span.column) frame.set_column(*span.column);
  if (with_columns && span.end_column) frame.set_end_column(*span.end_column);
}

// The ancestry of a frame whose debug id names its map. `files` may be null. It and `library` must
// outlive this.
class Identified final : public Ancestry {
 public:
  Identified(std::string path, Step step, const ReleaseFiles* files, Library& library)
      : generated_{std::move(path)}, step_(std::move(step)), files_(files), library_(library) {}

  const File& generated() const override { return generated_; }

  std::optional<Step> StepFrom(const File& /*file*/, bool is_first) override {
    return is_first ? std::optional(step_) : std::nullopt;
  }

  SharedDocument TextAt(const std::string& path) override {
    const ReleaseFile* file = files_ != nullptr ? files_->At(path) : nullptr;
    return file != nullptr ? library_.Text(file->chunks) : nullptr;
  }

 private:
  const File generated_;
  const Step step_;
  const ReleaseFiles* const files_;
  Library& library_;
};

// The ancestry in a Code.lineage that is not empty. The arguments must outlive it.
class Lineage final : public Ancestry {
 public:
  Lineage(const v1::Code& code, Library& library);

  const File& generated() const override { return generated_; }
  std::optional<Step> StepFrom(const File& file, bool is_first) override;
  SharedDocument TextAt(const std::string& path) override;

 private:
  // The code's own file may have the path of its author's, and is never a source.
  const v1::Ancestor* SourceAt(const std::string& path) const;
  SharedDocument TextOf(const std::string& hash);

  const v1::Code& code_;
  Library& library_;
  const File generated_;
};

Lineage::Lineage(const v1::Code& code, Library& library)
    : code_(code),
      library_(library),
      generated_{code.lineage(0).path(),
                 TextOf(code.lineage(0).text().empty() ? code.source() : code.lineage(0).text())} {}

std::optional<Step> Lineage::StepFrom(const File& file, bool is_first) {
  const v1::Ancestor* ancestor = is_first ? &code_.lineage(0) : SourceAt(file.path);
  if (ancestor == nullptr) return std::nullopt;
  Step step{.map_path = ancestor->map_path()};
  if (!ancestor->source_map().empty()) step.map = library_.Map({&ancestor->source_map(), 1});
  if (const uint32_t index = ancestor->made_from();
      index != 0 && std::cmp_less(index, code_.lineage_size())) {
    const v1::Ancestor& source = code_.lineage(static_cast<int>(index));
    step.sources.push_back({source.path(), TextOf(source.text())});
  }
  if (step.map == nullptr && step.sources.empty()) return std::nullopt;
  return step;
}

SharedDocument Lineage::TextAt(const std::string& path) {
  const v1::Ancestor* ancestor = SourceAt(path);
  return ancestor != nullptr ? TextOf(ancestor->text()) : nullptr;
}

const v1::Ancestor* Lineage::SourceAt(const std::string& path) const {
  const auto found = std::find_if(code_.lineage().begin() + 1, code_.lineage().end(),
                                  [&](const v1::Ancestor& each) { return each.path() == path; });
  return found != code_.lineage().end() ? &*found : nullptr;
}

SharedDocument Lineage::TextOf(const std::string& hash) {
  return hash.empty() ? nullptr : library_.Text({&hash, 1});
}

}  // namespace

void Remapper::Remap(v1::Stack& stack, CodeOf code_of) {
  std::pair<std::string, std::string> called;
  for (v1::Frame& frame : *stack.mutable_frames()) {
    const bool is_python = IsPython(frame);
    const v1::Code* code = frame.code() != 0 ? code_of(frame.code()) : nullptr;
    if (uploads_ == nullptr && frame.debug_id().empty() &&
        (code == nullptr || code->lineage().empty()))
      continue;
    const auto [known, is_new] = known_.try_emplace(frame.SerializeAsString());
    Remapped& remapped = known->second;
    if (is_new) remapped.names = Remap(remapped.frame = frame, code);
    frame = remapped.frame;
    // A map has no names of functions, but it has the name that the caller used.
    if (!is_python && frame.remapping().has_generated() && !called.second.empty() &&
        (frame.function() == called.first ||
         (called.first.empty() && frame.function().size() <= kLongestMinified))) {
      frame.set_function(called.second);
    }
    called = remapped.names;
  }
}

std::pair<std::string, std::string> Remapper::Remap(v1::Frame& frame, const v1::Code* code) {
  if (frame.line() < 1) return {};
  std::vector<std::unique_ptr<Ancestry>> ancestries;
  if (code != nullptr && !code->lineage().empty()) {
    ancestries.push_back(std::make_unique<Lineage>(*code, library_));
  }
  if (auto [map, path] = library_.MapWithId(frame.debug_id()); map != nullptr) {
    ancestries.push_back(
        std::make_unique<Identified>(frame.file(), Step{map, path}, uploads_, library_));
  } else if (uploads_ != nullptr && !uploads_->Kin(frame.file()).empty()) {
    ancestries.push_back(std::make_unique<Uploads>(*uploads_, frame, library_));
  }

  std::string doubt;
  for (const std::unique_ptr<Ancestry>& ancestry : ancestries) {
    const SharedDocument& text = ancestry->generated().text;
    const TextSpan span = SpanOf(frame, code, text);
    const Traced traced = Trace(*ancestry, library_, span, UnitOf(frame));
    if (traced.steps == 0) {
      if (doubt.empty()) doubt = traced.doubt;
      continue;
    }
    Mend(frame, code, *ancestry, traced);
    if (IsPython(frame) || !span.column) return {};
    if (text == nullptr) return {"", traced.name};
    const std::string_view line = text->lines().Line(span.line);
    return {WordAt(line, Utf8ColumnOf(line, *span.column)), traced.name};
  }

  if (!doubt.empty()) {
    frame.mutable_remapping()->set_doubt(doubt);
  } else if (!ancestries.empty() && frame.source().empty() && frame.in_app() &&
             FileName(ancestries.back()->generated().path) == FileName(frame.file())) {
    GiveText(frame, ancestries.back()->generated().text);
    if (!frame.source().empty()) frame.mutable_remapping();
  }
  return {};
}

void Remapper::Mend(v1::Frame& frame, const v1::Code* code, Ancestry& ancestry,
                    const Traced& traced) {
  v1::Frame mended;
  mended.set_file(traced.file.path);
  mended.set_language(frame.language());
  mended.set_in_app(frame.in_app() && !traced.ignored);
  mended.set_repeats(frame.repeats());
  mended.set_omitted_before(frame.omitted_before());
  Place(traced.span, code == nullptr || !code->omit_columns(), mended);
  GiveText(mended, traced.file.text);

  const std::string name = code != nullptr ? DefinedName(*code, ancestry, traced) : "";
  const bool is_renamed = !name.empty() && name != frame.function();
  mended.set_function(is_renamed ? name : frame.function());
  if (!is_renamed) mended.set_qualified_name(frame.qualified_name());
  // The module of what was not Python is its translator's choice, and may hold an address.
  if (traced.file.path.ends_with(".py")) mended.set_module(frame.module());

  v1::Remapping& remapping = *mended.mutable_remapping();
  remapping.set_method(traced.by_tokens ? v1::Remapping::METHOD_TOKENS
                                        : v1::Remapping::METHOD_SOURCE_MAP);
  remapping.set_confidence(traced.confidence);
  if (frame.source().empty() || frame.source_state() == v1::SOURCE_STATE_MISMATCHED) {
    GiveText(frame, ancestry.generated().text);
  }
  *remapping.mutable_generated() = std::move(frame);
  frame = std::move(mended);
}

// What the author called a Python function that the translator may have renamed.
std::string Remapper::DefinedName(const v1::Code& code, Ancestry& ancestry, const Traced& traced) {
  const SharedDocument& text = ancestry.generated().text;
  if (text == nullptr || traced.file.text == nullptr) return "";
  const int64_t first = code.lines().first_line();
  for (int64_t number = first; number < first + kMostDecoratorLines; ++number) {
    const std::string_view line = text->lines().Line(number);
    const size_t start = line.find(kDefine);
    if (start == std::string_view::npos) continue;
    const auto column = static_cast<int32_t>(start + kDefine.size());
    if (WordAt(line, column) != code.function()) return "";
    const auto at = static_cast<int32_t>(number);
    const Traced found = Trace(
        ancestry, library_, {at, column, at, column + static_cast<int32_t>(code.function().size())},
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

void Remapper::GiveText(v1::Frame& frame, const SharedDocument& text) {
  if (text == nullptr || text->keeping() == Document::Keeping::kTooLarge) return;
  frame.set_source(text->hash());
  frame.clear_source_state();
  if (std::ranges::count(texts_, text->hash(), &Document::hash) == 0) texts_.push_back(text);
}

void Restore(v1::Frame& frame) {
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
