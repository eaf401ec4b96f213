#include "analysis/remap/upload_resolver.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "analysis/remap/maps/map_urls.h"

namespace treefall {
namespace {

// Each guess costs an alignment.
constexpr size_t kMaxGuessedSources = 4;

std::string_view Extension(std::string_view path) {
  const std::string_view name = FileName(path);
  return name.substr(std::min(name.rfind('.'), name.size()));
}

bool IsInFolder(std::string_view path, std::initializer_list<std::string_view> names) {
  const std::vector<std::string_view> components = Components(path);
  return std::ranges::find_first_of(components, names) != components.end();
}

bool IsOtherLanguage(const v1::Frame& frame) {
  const std::string_view extension = Extension(frame.file());
  return frame.language() == "python" && !extension.empty() && extension != ".py" &&
         extension != ".pyw";
}

bool IsMinified(std::string_view path) {
  return FileName(path).find(".min.") != std::string_view::npos;
}

bool LooksGenerated(std::string_view path) {
  return IsMinified(path) ||
         IsInFolder(path, {"build", "dist", "gen", "generated", "min", "minified", "out"});
}

// For example, `orders.py` and `orders.min.py` match `orders.dsl`, and `page.html.py` `page.html`.
bool AreNamedAlike(std::string_view generated, std::string_view source) {
  return Stem(generated) == Stem(source) || Stem(generated) == FileName(source);
}

// Compares `line` and the two before it by length, since only the agent masks secrets.
bool LinesMatch(const Document& a, const Document& b, int32_t line) {
  const auto size = [](const Document& text, int64_t number) {
    return absl::StripTrailingAsciiWhitespace(std::string(text.lines().Line(number))).size();
  };
  return std::ranges::all_of(std::initializer_list<int64_t>{-2, -1, 0}, [&](int64_t step) {
    return size(a, line + step) == size(b, line + step);
  });
}

size_t SharedFolders(std::string_view a, std::string_view b) {
  const auto folder = [](std::string_view of) { return of.substr(0, of.find_last_of("/\\") + 1); };
  return CommonSuffixLength(folder(a), folder(b));
}

// The file whose path ends most like `path`. Null if two files with different content tie.
const ReleaseFile* Closest(const ReleaseFiles::Files& files, std::string_view path) {
  const auto rank = [&](const ReleaseFile* file) {
    return std::tuple(FileName(file->path) == FileName(path), SharedFolders(file->path, path),
                      LooksGenerated(file->path));
  };
  const auto best = std::ranges::max_element(files, {}, rank);
  if (best == files.end()) return nullptr;
  const auto is_tie = [&](const ReleaseFile* file) {
    return rank(file) == rank(*best) && file->chunks != (*best)->chunks;
  };
  return std::ranges::any_of(files, is_tie) ? nullptr : *best;
}

}  // namespace

UploadResolver::UploadResolver(const ReleaseFiles& files, const v1::Frame& frame,
                               SourceLibrary& library)
    : files_(files), frame_(frame), library_(library) {
  if (!frame.source().empty() && frame.source_state() != v1::SOURCE_STATE_EXCERPT) {
    const bool is_other = frame.source_state() == v1::SOURCE_STATE_MISMATCHED;
    (is_other ? source_text_ : executed_text_) = library.Text({&frame.source(), 1});
  }
  uploaded_ = FindGenerated();
  if (uploaded_ == nullptr && executed_text_ != nullptr && IsOtherLanguage(frame)) {
    // The code may have been compiled under its source's name, so that the agent read the source.
    std::swap(executed_text_, source_text_);
    uploaded_ = FindGenerated();
    if (uploaded_ == nullptr) std::swap(executed_text_, source_text_);
  }
  generated_ = uploaded_ != nullptr ? SourceFile{uploaded_->path, library.Text(uploaded_->chunks)}
                                    : SourceFile{frame.file(), executed_text_};
}

const ReleaseFile* UploadResolver::FindGenerated() {
  ReleaseFiles::Files candidates;
  for (const ReleaseFile* file : files_.WithSimilarName(frame_.file())) {
    if (MayHaveRun(*file)) candidates.push_back(file);
  }
  return Closest(candidates, frame_.file());
}

bool UploadResolver::MayHaveRun(const ReleaseFile& file) {
  const bool has_its_name = FileName(file.path) == FileName(frame_.file());
  if (frame_.language() != "python") return has_its_name;
  const bool is_python = Extension(file.path) == ".py" || !file.made_from.empty();
  const bool is_its_source = FileName(file.made_from) == FileName(frame_.file());
  const bool is_alike = AreNamedAlike(file.path, frame_.file());
  if (executed_text_ != nullptr) {
    if (!has_its_name && !(is_python && is_alike)) return false;
    // The agent read a file in another language, so that file is not what ran.
    if (IsOtherLanguage(frame_) && !is_python) return false;
    const SharedDocument text = library_.Text(file.chunks);
    return text != nullptr && LinesMatch(*text, *executed_text_, frame_.line());
  }
  // With no text to compare, do not mistake a library's file for an application file of that name.
  if (!is_python || (!frame_.in_app() && files_.At(frame_.file()) != &file)) return false;
  if (source_text_ == nullptr) {
    return has_its_name || (Extension(frame_.file()) != ".py" && (is_alike || is_its_source));
  }
  const SharedDocument text = library_.Text(file.chunks);
  return text != nullptr && (is_alike || is_its_source) &&
         !LinesMatch(*text, *source_text_, frame_.line());
}

std::optional<RemapStep> UploadResolver::StepFrom(const SourceFile& file, bool is_first) {
  const ReleaseFile* uploaded = is_first ? uploaded_ : files_.At(file.path);
  // A source may have the same name as its output, as after minifying. Do not loop on that.
  if (!is_first && uploaded != nullptr && uploaded == uploaded_) return std::nullopt;
  RemapStep step;
  FindMap(file, is_first, step);
  if (uploaded != nullptr && !uploaded->made_from.empty()) {
    step.sources.push_back({uploaded->made_from, TextAt(uploaded->made_from)});
  } else if (is_first && step.map == nullptr && file.text != nullptr) {
    step.sources = GuessSources();
    step.is_guess = true;
  }
  if (step.map == nullptr && step.sources.empty()) return std::nullopt;
  return step;
}

void UploadResolver::FindMap(const SourceFile& file, bool is_first, RemapStep& step) {
  const auto url = file.text != nullptr ? FindMapUrl(file.text->text()) : std::nullopt;
  if (url && IsDataUrl(*url)) {
    step.map = library_.InlineMap(*file.text);
    step.map_path = file.path;
    return;
  }
  const std::string name = std::string(FileName(file.path)) + ".map";
  const ReleaseFile* map = url ? files_.At(ResolveReference(file.path, *url)) : nullptr;
  if (map == nullptr) map = files_.At(ResolveReference(file.path, name));
  if (map == nullptr && is_first && uploaded_ == nullptr &&
      (frame_.in_app() || frame_.language() != "python")) {
    ReleaseFiles::Files named = files_.WithSimilarName(file.path);
    std::erase_if(named, [&](const ReleaseFile* each) { return FileName(each->path) != name; });
    // If a map's generated file was uploaded and is not what ran, the map describes other code.
    std::erase_if(named, [&](const ReleaseFile* each) {
      return files_.At(each->path.substr(0, each->path.size() - 4)) != nullptr;
    });
    map = Closest(named, file.path);
  }
  if (map == nullptr) return;
  step.map = library_.Map(map->chunks);
  step.map_path = map->path;
}

std::vector<SourceFile> UploadResolver::GuessSources() {
  if ((uploaded_ == nullptr && !frame_.in_app()) || frame_.language() == "native") return {};
  if (source_text_ != nullptr) return {{frame_.file(), source_text_}};
  ReleaseFiles::Files files = files_.WithSimilarName(generated_.path);
  std::erase_if(files, [&](const ReleaseFile* file) { return !MayBeSource(*file); });
  std::ranges::sort(files, std::greater(), [&](const ReleaseFile* file) {
    return std::pair(SharedFolders(file->path, generated_.path), std::string_view(file->path));
  });
  files.resize(std::min(files.size(), kMaxGuessedSources));
  std::vector<SourceFile> sources;
  for (const ReleaseFile* file : files) {
    const bool is_named = executed_text_ == nullptr &&
                          FileName(file->path) == FileName(frame_.file()) &&
                          FileName(file->path) != FileName(generated_.path);
    sources.push_back({is_named ? frame_.file() : file->path, library_.Text(file->chunks)});
  }
  return sources;
}

bool UploadResolver::MayBeSource(const ReleaseFile& file) const {
  const std::string_view extension = Extension(file.path);
  // These files may quote code, but code is never generated from them.
  constexpr std::string_view kNeverSources[] = {".map",  ".pyi",  ".md", ".rst",
                                                ".json", ".orig", ".bak"};
  if (&file == uploaded_ || !AreNamedAlike(generated_.path, file.path) ||
      std::ranges::count(kNeverSources, extension) > 0 ||
      (uploaded_ != nullptr && file.chunks == uploaded_->chunks)) {
    return false;
  }
  if (extension != Extension(generated_.path)) return extension != ".js";
  // For two files in the same language, only their paths tell which was generated from which.
  if (IsMinified(generated_.path)) return !IsMinified(file.path);
  return !LooksGenerated(file.path) &&
         (uploaded_ == nullptr || LooksGenerated(uploaded_->path) ||
          (IsInFolder(file.path, {"src"}) && !IsInFolder(uploaded_->path, {"src"})));
}

SharedDocument UploadResolver::TextAt(const std::string& path) {
  const ReleaseFile* file = files_.At(path);
  return file != nullptr && file != uploaded_ ? library_.Text(file->chunks) : nullptr;
}

}  // namespace treefall
