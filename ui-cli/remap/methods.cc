#include "ui-cli/remap/methods.h"

#include <algorithm>
#include <filesystem>
#include <memory>
#include <utility>

#include "absl/strings/str_cat.h"
#include "analysis/remap/maps/map_urls.h"
#include "analysis/remap/maps/source_map.h"
#include "analysis/remap/tokens/alignment.h"
#include "analysis/remap/tokens/window_method.h"
#include "ui-cli/remap/input.h"

namespace treefall::cli {
namespace {

template <typename Aligner>
absl::StatusOr<RemapMethod> ByAligning(std::string_view name, const std::string& generated,
                                       const std::string& source) {
  const absl::StatusOr<std::string> generated_text = ReadWholeText(generated);
  if (!generated_text.ok()) return generated_text.status();
  const absl::StatusOr<std::string> source_text = ReadWholeText(source);
  if (!source_text.ok()) return source_text.status();
  const auto aligner = std::make_shared<Aligner>(*generated_text, *source_text);
  if (aligner->too_large()) {
    return absl::OutOfRangeError(absl::StrCat(generated, " or ", source, " is over the limit of ",
                                              kMostAlignedTokens, " tokens; use a source map"));
  }
  return RemapMethod{name, [aligner, source](const TextSpan& span) -> std::optional<Origin> {
                       const std::optional<Aligned> found = aligner->Find(span);
                       if (!found) return std::nullopt;
                       return Origin{source, found->span, found->name, found->confidence};
                     }};
}

class MapChain {
 public:
  // `path` is what messages call the map.
  absl::Status Add(const std::string& path, std::string_view json) {
    absl::StatusOr<SourceMap> map = SourceMap::Parse(json);
    if (!map.ok()) {
      return absl::InvalidArgumentError(
          absl::StrCat(path, " is not a valid source map: ", map.status().message()));
    }
    std::optional<std::string> subject = std::filesystem::path(path).stem();
    const auto names_subject = [&](const Stage& stage) {
      return std::ranges::any_of(stage.map.sources(), [&](const SourceMap::Source& source) {
        return IsCalled(source.file, *subject);
      });
    };
    if (std::ranges::none_of(stages_, names_subject)) subject.reset();
    stages_.push_back({*std::move(map), std::move(subject)});
    return absl::OkStatus();
  }

  std::optional<Origin> Find(const TextSpan& generated) const {
    Origin at{.span = generated};
    for (const auto& [map, subject] : stages_) {
      if (subject && !IsCalled(at.file, *subject)) continue;
      const std::optional<SourceMap::Mapped> mapped = map.Find(at.span);
      if (!mapped) return std::nullopt;
      const SourceMap::Source& source = map.sources()[mapped->source];
      at = {source.file, generated.column ? mapped->span : TextSpan{mapped->span.line},
            std::optional<std::string>(mapped->name), at.confidence * mapped->confidence,
            at.ignored || source.ignored};
    }
    return at;
  }

 private:
  struct Stage {
    SourceMap map;
    // A bundle has many sources, and `cart.js.map` is for `cart.js` alone. A map that is named for
    // none of them has no subject, and is for any.
    std::optional<std::string> subject;
  };

  static bool IsCalled(const std::optional<std::string>& file, const std::string& name) {
    return file && std::filesystem::path(*file).filename() == name;
  }

  std::vector<Stage> stages_;
};

RemapMethod MethodOf(const std::shared_ptr<const MapChain>& chain) {
  return {"source-map", [chain](const TextSpan& span) { return chain->Find(span); }};
}

}  // namespace

absl::StatusOr<RemapMethod> ByTokens(const std::string& generated, const std::string& source) {
  return ByAligning<Alignment>("tokens", generated, source);
}

absl::StatusOr<RemapMethod> ByWindows(const std::string& generated, const std::string& source) {
  return ByAligning<WindowMethod>("window", generated, source);
}

absl::StatusOr<RemapMethod> ByMaps(const std::vector<std::string>& maps) {
  const auto chain = std::make_shared<MapChain>();
  for (const std::string& path : maps) {
    const absl::StatusOr<std::string> json = ReadWholeText(path);
    if (!json.ok()) return json.status();
    if (absl::Status added = chain->Add(path, *json); !added.ok()) return added;
  }
  return MethodOf(chain);
}

absl::StatusOr<RemapMethod> ByOwnMap(const std::string& generated) {
  const absl::StatusOr<std::string> text = ReadWholeText(generated);
  if (!text.ok()) return text.status();
  const std::optional<std::string_view> url = FindMapUrl(*text);
  if (!url) {
    return absl::NotFoundError(absl::StrCat(
        generated, " does not end in a sourceMappingURL comment; add --source, or give --map"));
  }
  if (!IsDataUrl(*url)) {
    const std::string path = ResolveReference(generated, *url);
    if (std::error_code unknown; std::filesystem::is_regular_file(path, unknown)) {
      return ByMaps({path});
    }
    return absl::NotFoundError(absl::StrCat(generated, " names the map ", path,
                                            ", which is not a file here; give it with --map"));
  }
  const std::string title = "the inline map of " + generated;
  const absl::StatusOr<std::string> json = DecodeDataUrl(*url);
  if (!json.ok()) {
    return absl::InvalidArgumentError(absl::StrCat(title, ": ", json.status().message()));
  }
  const auto chain = std::make_shared<MapChain>();
  if (absl::Status added = chain->Add(title, *json); !added.ok()) return added;
  return MethodOf(chain);
}

}  // namespace treefall::cli
