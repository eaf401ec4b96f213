// `treefall import`, which stores the Python tracebacks that it finds in logs.
#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#include <cerrno>
#include <chrono>
#include <cstdint>
#include <cstring>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <thread>
#include <utility>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "agent/spool/system.h"
#include "analysis/graph/leaves.h"
#include "analysis/intake/logs/scanner.h"
#include "analysis/intake/report_batch.h"
#include "analysis/render/json/json_format.h"
#include "analysis/render/pretty/page.h"
#include "common/status_macros.h"
#include "common/text/unicode.h"
#include "ui-cli/client/client.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/listing.h"
#include "ui-cli/terminal/progress.h"

namespace treefall::cli {
namespace {

// An error from either function stops the reading.
struct LogSink {
  // Receives the next text. `file_bytes` is how much more of the file has been read.
  std::function<absl::Status(std::string_view text, uint64_t file_bytes)> on_text;
  // Called once a second. `is_quiet` means that no input arrived in that second.
  std::function<absl::Status(bool is_quiet)> on_wait;
};

constexpr size_t kImportBufferBytes = size_t{256} << 10;
constexpr size_t kMagicBytes = 4;
constexpr std::chrono::milliseconds kIdleInterval(1000);

// Converts UTF-16 and UTF-32 to UTF-8, and passes other text through. It detects the encoding by a
// byte-order mark, or by the zero bytes around the first letters.
class Utf8Converter {
 public:
  // The result is valid until the next call.
  std::string_view Add(std::string_view bytes) {
    if (unit_ == 1) return bytes;
    rest_ += bytes;
    if (unit_ == 0 && rest_.size() < kMagicBytes) return {};
    if (unit_ == 0) Detect();
    if (unit_ == 1) return rest_;
    std::u32string characters;
    size_t at = 0;
    for (; at + unit_ <= rest_.size(); at += unit_) {
      char32_t code = UnitAt(at);
      if (unit_ == 2 && code >> 10 == 0xd800 >> 10) {
        if (at + 4 > rest_.size()) break;
        if (const char32_t low = UnitAt(at + 2); low >> 10 == 0xdc00 >> 10) {
          code = 0x10000 + ((code & 0x3ff) << 10) + (low & 0x3ff);
          at += 2;
        }
      }
      characters += code < kStrayByteBase ? code : U'\ufffd';
    }
    rest_.erase(0, at);
    return text_ = EncodeText(characters);
  }

 private:
  void Detect() {
    for (const size_t unit : {4, 2}) {
      for (const bool is_big_endian : {false, true}) {
        unit_ = unit;
        is_big_endian_ = is_big_endian;
        const auto is_ascii = [&](size_t at) { return UnitAt(at) > 0 && UnitAt(at) < 0x80; };
        if (UnitAt(0) == 0xfeff || (is_ascii(0) && (unit == 4 || is_ascii(2)))) return;
      }
    }
    unit_ = 1;
  }

  char32_t UnitAt(size_t at) const {
    char32_t code = 0;
    for (size_t i = 0; i < unit_; ++i) {
      code =
          code << 8 | static_cast<unsigned char>(rest_[at + (is_big_endian_ ? i : unit_ - 1 - i)]);
    }
    return code;
  }

  size_t unit_ = 0;
  bool is_big_endian_ = false;
  std::string rest_, text_;
};

// Decompresses gzip if needed, and passes the text to the sink as UTF-8.
class LogDecoder {
 public:
  explicit LogDecoder(const LogSink& sink) : sink_(sink) { inflateInit2(&zip_, MAX_WBITS + 16); }
  LogDecoder(const LogDecoder&) = delete;
  LogDecoder& operator=(const LogDecoder&) = delete;
  ~LogDecoder() { inflateEnd(&zip_); }

  absl::Status Add(std::string_view bytes) {
    if (!is_zipped_) {
      start_ += bytes;
      if (start_.size() < kMagicBytes) return absl::OkStatus();
      for (const char* magic : {"\x28\xb5\x2f\xfd",
                                "\xfd"
                                "7zX",
                                "BZh9", "PK\3\4"}) {
        if (start_.starts_with(magic))
          return absl::InvalidArgumentError(
              "it is compressed, but not with gzip; pipe it in decompressed");
      }
      is_zipped_ = start_.starts_with("\x1f\x8b");
      bytes = start_;
    }
    return *is_zipped_ ? Inflate(bytes) : sink_.on_text(converter_.Add(bytes), bytes.size());
  }

  absl::Status Finish() const {
    return is_in_member_ ? absl::DataLossError("its gzip stream is cut off") : absl::OkStatus();
  }

 private:
  absl::Status Inflate(std::string_view bytes) {
    zip_.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(bytes.data()));
    zip_.avail_in = bytes.size();
    for (size_t uncounted = bytes.size();
         zip_.avail_in > 0 || (is_in_member_ && zip_.avail_out == 0);) {
      if (!is_in_member_ && *zip_.next_in == 0) break;  // Padding.
      zip_.next_out = reinterpret_cast<Bytef*>(inflated_.data());
      zip_.avail_out = inflated_.size();
      const int result = inflate(&zip_, Z_NO_FLUSH);
      const std::string_view text(inflated_.data(), inflated_.size() - zip_.avail_out);
      TREEFALL_TRY(sink_.on_text(converter_.Add(text), std::exchange(uncounted, 0)));
      is_in_member_ = result != Z_STREAM_END;
      if (result == Z_STREAM_END) inflateReset(&zip_);
      if (result < 0 && result != Z_BUF_ERROR)
        return absl::DataLossError("its gzip stream is damaged");
    }
    return absl::OkStatus();
  }

  const LogSink& sink_;
  std::string start_;
  std::optional<bool> is_zipped_;
  z_stream zip_{};
  bool is_in_member_ = false;
  std::string inflated_ = std::string(kImportBufferBytes, '\0');
  Utf8Converter converter_;
};

// Reads a log to its end, as the bytes arrive. For a damaged or truncated gzip stream, it returns
// DataLoss after delivering all that could be read.
absl::Status ReadLog(int descriptor, const LogSink& sink) {
  using Clock = std::chrono::steady_clock;
  LogDecoder decoder(sink);
  std::string buffer(kImportBufferBytes, '\0');
  Clock::time_point last_wait = Clock::now();
  absl::Status status;
  while (status.ok()) {
    pollfd waiting{.fd = descriptor, .events = POLLIN};
    const bool is_quiet = poll(&waiting, 1, static_cast<int>(kIdleInterval.count())) == 0;
    if (is_quiet || Clock::now() - last_wait > kIdleInterval) {
      status = sink.on_wait(is_quiet);
      last_wait = Clock::now();
      continue;
    }
    const ssize_t size = read(descriptor, buffer.data(), buffer.size());
    if (size == 0) return decoder.Finish();
    if (size > 0) status = decoder.Add({buffer.data(), static_cast<size_t>(size)});
    if (size < 0 && errno != EINTR && errno != EAGAIN)
      return absl::DataLossError(std::strerror(errno));
  }
  return status;
}

constexpr int kMaxReportsPerRequest = 500;
constexpr size_t kMaxBytesPerRequest = size_t{4} << 20;
constexpr off_t kMinBytesForProgress = 8 << 20;

struct ImportOptions {
  std::vector<std::string> files;
  std::optional<std::string> release, environment, host, secrets, not_secrets;
  bool json = false;
};

std::vector<std::string> NamesIn(const std::optional<std::string>& flag, const char* variable) {
  return absl::StrSplit(flag.value_or(Variable(variable)), ',');
}

v1::ReportSummary SummaryOf(const v1::Report& report) {
  v1::ReportSummary summary;
  summary.set_id(report.id());
  summary.set_project(report.project());
  summary.set_time_unix_nanos(report.time_unix_nanos());
  const Title title = TitleOf(report);
  summary.set_type(std::string(title.type));
  summary.set_message(std::string(title.message));
  *summary.mutable_issues() = report.issues();
  *summary.mutable_origin() = report.origin();
  return summary;
}

class Importer {
 public:
  Importer(const ImportOptions& options, const Settings& settings, const Client& client,
           Console& console)
      : options_(options), project_(settings.Project()), client_(client), console_(console) {}

  // Returns only errors that end the whole import. A file that cannot be read is reported on the
  // console, and sets has_errors().
  absl::Status Import(const std::string& path) {
    const std::string name = path == "-" ? "standard input" : path;
    stored_ = duplicates_ = found_ = 0;
    const absl::Status read = Read(path, name);
    if (!failure_.ok()) return failure_;
    if (!read.ok()) {
      console_.PrintMessage(
          absl::StrCat("cannot read ", found_ > 0 ? "all of " : "", name, ": ", read.message()));
      has_errors_ = true;
    }
    if (found_ == 0 && read.ok()) console_.PrintMessage("no Python traceback in " + name);
    if (found_ == 0 || options_.json) return absl::OkStatus();
    const std::string before =
        duplicates_ > 0 ? "; " + GroupDigits(duplicates_) + " had been stored before" : "";
    return console_.Write(
        absl::StrCat(EscapeControls(name), ": stored ", CountOf(stored_, "report"), before, "\n"));
  }

  bool has_errors() const { return has_errors_; }

 private:
  absl::Status Read(const std::string& path, const std::string& name) {
    const spool::ScopedFd file(path == "-" ? dup(STDIN_FILENO)
                                           : open(path.c_str(), O_RDONLY | O_CLOEXEC));
    struct stat info{};
    if (!file || fstat(file.get(), &info) != 0) return absl::NotFoundError(std::strerror(errno));
    is_pipe_ = !S_ISREG(info.st_mode);
    ProgressBar bar;
    if (info.st_size >= kMinBytesForProgress) bar.Start(name, info.st_size);
    logs::Scanner scanner([this](v1::Report report) { Add(std::move(report)); });
    const auto on_text = [&](std::string_view text, uint64_t file_bytes) {
      scanner.Add(text);
      bar.Advance(file_bytes);
      return failure_;
    };
    const auto on_wait = [&](bool is_quiet) {
      if (is_quiet) scanner.Pause();
      Send();
      return failure_;
    };
    absl::Status read = ReadLog(file.get(), {on_text, on_wait});
    scanner.Finish();
    Send();
    return read;
  }

  void Add(v1::Report report) {
    ++found_;
    v1::Origin& origin = *report.mutable_origin();
    origin.set_release(options_.release.value_or(Variable("TREEFALL_RELEASE")));
    origin.set_environment(options_.environment.value_or(Variable("TREEFALL_ENVIRONMENT")));
    if (options_.host) {
      origin.set_host(*options_.host);
      report.set_id(intake::IdOf(report.id() + *options_.host));
    }
    batch_.Add(std::move(report));
    if (batch_.size() >= kMaxReportsPerRequest || batch_.bytes() >= kMaxBytesPerRequest) Send();
  }

  void Send() {
    // This tells the daemon that the reports are masked. Each has an origin of its own.
    batch_.request().mutable_batches(0)->mutable_origin()->set_agent("treefall/" TREEFALL_VERSION);
    if (failure_.ok() && batch_.size() > 0) failure_ = Store(batch_.request());
    batch_ = {project_, {}, {}, names_};
  }

  absl::Status Store(const v1::IngestRequest& request) {
    absl::StatusOr<v1::IngestResponse> response = client_.Ingest(request);
    // A file can be imported again, but what came through a pipe is gone.
    for (bool warned = false; is_pipe_ && absl::IsUnavailable(response.status()); warned = true) {
      if (!warned)
        console_.PrintMessage(absl::StrCat(response.status().message(), "; waiting for it"));
      std::this_thread::sleep_for(std::chrono::seconds(1));
      response = client_.Ingest(request);
    }
    if (!response.ok()) return response.status();
    std::vector<v1::GetReportRequest> to_print;
    std::vector<const v1::Report*> as_sent;
    for (int i = 0; i < response->results_size(); ++i) {
      const v1::IngestResult& result = response->results(i);
      if (result.outcome() > v1::IngestResult::OUTCOME_DUPLICATE) {
        console_.PrintMessage("the daemon refused a traceback: " + (result.reason().empty()
                                                                        ? "its source is too large"
                                                                        : result.reason()));
        has_errors_ = true;
        continue;
      }
      ++(result.outcome() == v1::IngestResult::OUTCOME_STORED ? stored_ : duplicates_);
      if (!options_.json || console_.hit_broken_pipe()) continue;
      as_sent.push_back(&request.batches(0).reports(i));
      to_print.emplace_back().set_project(project_.empty() ? "default" : project_);
      to_print.back().set_reads_line_offsets(true);
      to_print.back().set_id(absl::BytesToHexString(request.batches(0).reports(i).id()));
    }
    auto sent = as_sent.begin();
    absl::Status printed = client_.GetReports(to_print, [&](const auto& each) {
      v1::ReportSummary summary = SummaryOf(each.ok() ? each->report() : **sent);
      summary.set_project(to_print.front().project());
      ++sent;
      // The token may allow only ingest, or retention may have removed the report already.
      const bool is_unreadable =
          absl::IsPermissionDenied(each.status()) || absl::IsNotFound(each.status());
      return each.ok() || is_unreadable ? console_.Write(FormatJson(summary) + "\n")
                                        : each.status();
    });
    printed.Update(console_.Flush());
    // `import --json | head` still stores every report.
    return console_.hit_broken_pipe() ? absl::OkStatus() : printed;
  }

  const ImportOptions& options_;
  const std::string project_;
  const Client& client_;
  Console& console_;
  const SecretNames names_{NamesIn(options_.secrets, "TREEFALL_SECRETS"),
                           NamesIn(options_.not_secrets, "TREEFALL_NOT_SECRETS")};
  intake::ReportBatch batch_{project_, {}, {}, names_};
  absl::Status failure_;
  bool has_errors_ = false;
  // These describe the current file.
  bool is_pipe_ = false;
  uint64_t found_ = 0, stored_ = 0, duplicates_ = 0;
};

absl::StatusOr<int> RunImport(const ImportOptions& options, const Settings& settings,
                              Console& console) {
  TREEFALL_ASSIGN(const Client client, Client::Create(settings));
  // An empty request reveals a wrong address or project now, rather than at a pipe's first
  // traceback.
  TREEFALL_TRY(client.Ingest(intake::ReportBatch(settings.Project(), {}).request()).status());
  Importer importer(options, settings, client, console);
  for (const std::string& path : options.files) {
    TREEFALL_TRY(importer.Import(path));
  }
  return importer.has_errors() ? kExitFailure : kExitSuccess;
}

}  // namespace

Command ImportCommand() {
  const auto options = std::make_shared<ImportOptions>();
  return {
      .name = "import",
      .summary = "Store the Python tracebacks in log files",
      .details =
          "It finds its way through prefixes, JSON, colour and gzip. Importing a file again "
          "doubles nothing.",
      .examples = {{"treefall import /var/log/shop/*.log*", "A service's logs, rotated ones too"},
                   {"journalctl -fu shop | treefall import -", "Each traceback as it is logged"}},
      .flags = {{"FILE", "PATH...", "A log; - is standard input", &options->files},
                {"--release", "NAME", "The version that wrote it (TREEFALL_RELEASE)",
                 &options->release},
                {"--environment", "NAME", "Such as production (TREEFALL_ENVIRONMENT)",
                 &options->environment},
                {"--host", "NAME", "Where it ran, in place of what the log says", &options->host},
                {"--secrets", "LIST", "More names whose values are masked (TREEFALL_SECRETS)",
                 &options->secrets},
                {"--not-secrets", "LIST", "Names whose values are harmless (TREEFALL_NOT_SECRETS)",
                 &options->not_secrets},
                JsonFlag(options->json)},
      .run = WithOptions(RunImport, options),
  };
}

}  // namespace treefall::cli
