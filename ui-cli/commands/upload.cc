// `treefall upload`, which stores a release's files. upload/ finds, reads and sends them.
#include <algorithm>
#include <filesystem>
#include <memory>
#include <utility>

#include "absl/strings/str_cat.h"
#include "analysis/json/writer.h"
#include "analysis/render/pretty/page.h"
#include "common/status_macros.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/upload/transfer.h"

namespace treefall::cli {
namespace {

struct UploadOptions {
  std::vector<std::string> paths;
  std::optional<std::string> release;
  std::optional<std::string> source;
  std::optional<std::string> name;
  bool binaries = false;
  bool json = false;
};

struct UploadResult {
  std::vector<HashedFile> files;
  size_t binary_files = 0;
  TransferResult transferred;
  bool lacks_release = false;

  uint64_t Bytes() const {
    uint64_t bytes = 0;
    for (const HashedFile& file : files) bytes += file.bytes;
    return bytes;
  }
};

bool IsFolder(const std::string& path) {
  std::error_code missing;
  return std::filesystem::is_directory(path, missing);
}

// Returns why the flags conflict, or "".
std::string CheckFlags(const UploadOptions& options) {
  const bool has_folder = std::ranges::any_of(options.paths, IsFolder);
  if (options.name && (options.name->empty() || options.paths.size() > 1 || has_folder)) {
    return "--as takes a name, and exactly one file to give it to";
  }
  if (options.source && (has_folder || IsFolder(*options.source))) {
    return "--source pairs a file with the files made from it, and takes no folder";
  }
  return "";
}

absl::StatusOr<std::vector<LocalFile>> ChooseFiles(const UploadOptions& options) {
  std::vector<std::string> paths = options.paths;
  if (options.source) paths.push_back(*options.source);
  TREEFALL_ASSIGN(std::vector<LocalFile> files, FindFiles(paths));
  const std::string source = options.source ? NormalPath(*options.source) : "";
  for (LocalFile& file : files) {
    file.takes_stripped = options.binaries;
    if (file.name == source) continue;
    file.made_from = source;
    // Code that is compiled under its source's name is found through `made_from`. Giving it that
    // name here would replace the source.
    if (options.name && NormalPath(*options.name) != source) file.name = *options.name;
  }
  return files;
}

absl::StatusOr<UploadResult> Transfer(const UploadOptions& options, const std::string& release,
                                      const Settings& settings) {
  TREEFALL_ASSIGN(const Client client, Client::Create(settings));
  TREEFALL_ASSIGN(const std::vector<LocalFile> found, ChooseFiles(options));
  ProgressBar progress;
  TREEFALL_ASSIGN(std::vector<HashedFile> hashed, HashFiles(found, progress));

  UploadResult result;
  std::vector<std::string> warnings;
  for (HashedFile& file : hashed) {
    if (file.encoding == Encoding::kLatin1) {
      warnings.push_back(file.path + " is not valid UTF-8, and was read as Latin-1");
    }
    if (file.encoding != Encoding::kBinary) {
      result.files.push_back(std::move(file));
    } else if (file.named && options.source) {
      return absl::InvalidArgumentError(file.path + " is binary; --source pairs files of text");
    } else {
      ++result.binary_files;
      if (file.named)
        warnings.push_back(
            file.path +
            " was skipped: it is neither text, nor an ELF file with a build id and symbols");
    }
  }
  if (result.files.empty()) {
    return absl::NotFoundError(absl::StrCat(
        "nothing to upload: found ",
        result.binary_files == 0 ? "no files"
                                 : "only " + CountOf(result.binary_files, "binary file"),
        "; name sources, generated code, source maps or debug files, or the folders that hold "
        "them"));
  }
  const auto is_text = [](const HashedFile& file) { return file.encoding != Encoding::kDebugFile; };
  if (release.empty() && std::ranges::any_of(result.files, is_text))
    return UploadResult{.lacks_release = true};
  TREEFALL_ASSIGN(TransferResult sent,
                  SendFiles(client, settings.Project(), release, result.files, progress));
  sent.warnings.insert(sent.warnings.begin(), warnings.begin(), warnings.end());
  result.transferred = std::move(sent);
  return result;
}

std::string AsJson(const UploadResult& result, const std::string& release) {
  JsonWriter json;
  json.BeginObject().Key("release").TextOrNull(release);
  json.Key("files").BeginArray();
  for (const HashedFile& file : result.files) {
    json.BeginObject().Key("path").Text(file.name).Key("bytes").Number(file.bytes);
    json.Key("made_from").TextOrNull(file.made_from).EndObject();
  }
  json.EndArray().Key("bytes").Number(result.Bytes());
  json.Key("sent_bytes").Number(result.transferred.sent_bytes);
  json.Key("skipped_binary").Number(result.binary_files);
  json.Key("mended_reports").Number(result.transferred.reprocessed_reports);
  json.Key("warnings").BeginArray();
  for (const std::string& warning : result.transferred.warnings) json.Text(warning);
  json.EndArray().EndObject();
  return std::move(json).Finish() + "\n";
}

std::string AsText(const UploadResult& result, const std::string& release) {
  const uint64_t sent = result.transferred.sent_bytes;
  std::string text = absl::StrCat("Uploaded ", CountOf(result.files.size(), "file"),
                                  release.empty() ? "" : " to release ", EscapeControls(release),
                                  ": ", FormatBytes(result.Bytes()));
  if (sent < result.Bytes()) {
    absl::StrAppend(&text, ", of which ", sent == 0 ? "nothing" : FormatBytes(sent), " was new");
  }
  text += ".\n";
  if (result.binary_files > 0) {
    absl::StrAppend(&text, "Skipped ", CountOf(result.binary_files, "binary file"), ".\n");
  }
  return absl::StrCat(text, "Reprocessed ",
                      CountOf(result.transferred.reprocessed_reports, "stored report"), ".\n");
}

absl::StatusOr<int> Upload(const UploadOptions& options, const Settings& settings,
                           Console& console) {
  const std::string release = options.release.value_or(Variable("TREEFALL_RELEASE"));
  if (const std::string conflict = CheckFlags(options); !conflict.empty()) {
    return UsageError(console, conflict);
  }
  TREEFALL_ASSIGN(const UploadResult result, Transfer(options, release, settings));
  if (result.lacks_release) {
    return UsageError(
        console,
        "no release is named, and only debug files need none; give the one that your agents send, "
        "in --release or TREEFALL_RELEASE");
  }
  for (const std::string& warning : result.transferred.warnings) console.PrintMessage(warning);
  TREEFALL_TRY(console.Write(options.json ? AsJson(result, release) : AsText(result, release)));
  return kExitSuccess;
}

}  // namespace

Command UploadCommand() {
  const auto options = std::make_shared<UploadOptions>();
  return {
      .name = "upload",
      .summary = "Store a release's sources, generated code, source maps and debug files",
      .details =
          "With them, the daemon points a failure in generated code at what its author wrote, "
          "and names the frames of stripped binaries, also in the reports that it already has. "
          "Folders are walked, without version control, "
          "installed packages, hidden files and other binary files. Only what the daemon lacks is "
          "sent.",
      .examples = {{"treefall upload --release 1.4.2 src dist", "Sources, and what was built"},
                   {"treefall upload build/server.debug", "Symbols, which go by build id"},
                   {"treefall upload --release 1.4.2 out.py --source orders.dsl",
                    "A pair whose names do not tell"},
                   {"treefall upload --release 1.4.2 out.py --as '<orders>' --source orders.dsl",
                    "Code that is compiled under another name"}},
      .flags = {{"PATH", "PATH...", "A file, or a folder to walk", &options->paths},
                {"--release", "NAME", "The release, as agents send it (or TREEFALL_RELEASE)",
                 &options->release},
                {"--source", "FILE", "Each PATH was made from FILE, which is uploaded too",
                 &options->source},
                {"--as", "NAME", "The file name that the code in the one PATH is compiled under",
                 &options->name},
                {"--binaries", "", "Upload stripped binaries too, for `core` to unwind with",
                 &options->binaries},
                {"--json", "", "Print the summary as one JSON object", &options->json}},
      .run = WithOptions(Upload, options),
  };
}

}  // namespace treefall::cli
