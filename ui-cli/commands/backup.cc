// `treefall backup`, which copies the daemon's database to a file or a pipe.
#include <fcntl.h>
#include <unistd.h>

#include <cstring>
#include <filesystem>
#include <memory>

#include "absl/cleanup/cleanup.h"
#include "agent/spool/system.h"
#include "analysis/json/writer.h"
#include "common/status_macros.h"
#include "ui-cli/client/client.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/listing.h"
#include "ui-cli/terminal/progress.h"

namespace treefall::cli {
namespace {

namespace fs = std::filesystem;

struct BackupOptions {
  std::optional<std::string> file;
  bool json = false;
};

absl::Status CannotWrite(const std::string& file) {
  return absl::FailedPreconditionError("cannot write " + file + " (" + std::strerror(errno) + ")");
}

// Writes the backup to `descriptor`, and returns its size.
absl::StatusOr<uint64_t> Receive(const Client& client, int descriptor, const std::string& name) {
  ProgressBar bar;
  bar.Start("copying");
  uint64_t received = 0, total = 1;
  absl::Status status = client.Backup([&](const v1::BackupResponse& response) {
    total = response.total_bytes();
    if (received == 0) bar.Start(name, total);
    for (std::string_view rest = response.chunk(); !rest.empty();) {
      const ssize_t written = write(descriptor, rest.data(), rest.size());
      if (written < 0) return CannotWrite(name);
      rest.remove_prefix(written);
    }
    received += response.chunk().size();
    bar.Advance(response.chunk().size());
    return absl::OkStatus();
  });
  if (!status.ok()) return status;
  if (received != total) return absl::DataLossError("the daemon sent only part of the copy");
  return received;
}

// Replaces an earlier backup only once the new one is complete and on disk.
absl::StatusOr<uint64_t> Save(const Client& client, const std::string& name) {
  std::error_code error;
  const std::string file = fs::weakly_canonical(name, error);
  if (fs::exists(file, error) && !fs::is_regular_file(file, error)) {
    return absl::InvalidArgumentError(name +
                                      " is no plain file; name one, or - for standard output");
  }
  if (fs::exists(file + "-wal", error)) {
    return absl::InvalidArgumentError(name + " is a database that is in use; name another file");
  }
  std::string partial = file + ".partial-XXXXXX";
  const spool::ScopedFd output(mkostemp(partial.data(), O_CLOEXEC));
  if (!output) return CannotWrite(name);
  const absl::Cleanup remove = [&] { unlink(partial.c_str()); };
  TREEFALL_ASSIGN(const uint64_t bytes, Receive(client, output.get(), name));
  if (fsync(output.get()) != 0 || rename(partial.c_str(), file.c_str()) != 0)
    return CannotWrite(name);
  const spool::ScopedFd folder(
      open(fs::absolute(file).parent_path().c_str(), O_RDONLY | O_CLOEXEC));
  if (folder) fsync(folder.get());
  return bytes;
}

absl::StatusOr<int> RunBackup(const BackupOptions& options, const Settings& settings,
                              Console& console) {
  const bool is_piped = options.file == "-";
  if (is_piped && (console.is_terminal() || options.json)) {
    return UsageError(
        console, "with -, standard output gets the database alone; send it to a pipe or a file");
  }
  TREEFALL_ASSIGN(const Client client, Client::Create(settings));
  TREEFALL_ASSIGN(const uint64_t bytes, is_piped ? Receive(client, STDOUT_FILENO, "standard output")
                                                 : Save(client, *options.file));
  if (options.json) {
    JsonWriter json;
    json.BeginObject().Key("file").Text(*options.file).Key("bytes").Number(bytes).EndObject();
    TREEFALL_TRY(console.Write(std::move(json).Finish() + "\n"));
  } else if (!is_piped) {
    console.PrintMessage("wrote " + FormatBytes(bytes) + " to " + *options.file);
  }
  return kExitSuccess;
}

}  // namespace

Command BackupCommand() {
  const auto options = std::make_shared<BackupOptions>();
  return {
      .name = "backup",
      .summary = "Copy the whole database, while the daemon serves",
      .details =
          "The copy has every project as it was at one moment. To restore it, put it in an empty "
          "folder as treefall.db, and start treefalld with that folder as --data.",
      .examples = {{"treefall backup treefall-$(date +%F).db", "To a file on this machine"},
                   {"treefall backup - | zstd > treefall.db.zst", "To a pipe"}},
      .flags =
          {{"FILE", "FILE", "Where to write it; - is standard output", &options->file, {}, true},
           JsonFlag(options->json)},
      .run = WithOptions(RunBackup, options),
  };
}

}  // namespace treefall::cli
