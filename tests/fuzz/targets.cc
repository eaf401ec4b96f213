#include "tests/fuzz/targets.h"

#include <spdlog/spdlog.h>

#include <filesystem>
#include <fstream>

#include "absl/strings/escaping.h"
#include "agent/courier/report_batch.h"
#include "analysis/grouping/helper_source.h"
#include "analysis/grouping/stable_names.h"
#include "analysis/grouping/statement_form.h"
#include "analysis/intake/logs/scanner.h"
#include "analysis/intake/otlp/calls.h"
#include "analysis/intake/otlp/otlp.h"
#include "analysis/intake/sentry/envelope.h"
#include "analysis/intake/sentry/event.h"
#include "analysis/intake/traces/stack_text.h"
#include "analysis/lines/line_table.h"
#include "analysis/minidump/minidump.h"
#include "analysis/remap/maps/source_map.h"
#include "analysis/remap/tokens/alignment.h"
#include "analysis/render/common/report_fields.h"
#include "analysis/render/json/json_format.h"
#include "analysis/render/pretty/pretty_format.h"
#include "analysis/syntax/python_parser.h"
#include "analysis/syntax/python_tokens.h"
#include "common/masking/source_masking.h"
#include "daemon/service/ingest/encoded_batches.h"
#include "daemon/service/ingest/pipeline.h"
#include "daemon/service/limits/size_estimate.h"
#include "daemon/service/query/queries.h"
#include "storage/sqlite/sqlite_store.h"
#include "tests/fuzz/memory_limit.h"

namespace treefall::fuzz {
namespace {

namespace fs = std::filesystem;

void Require(bool holds, std::string_view what) {
  if (holds) return;
  std::fprintf(stderr, "it must hold that %.*s\n", static_cast<int>(what.size()), what.data());
  std::abort();
}

template <typename Value>
Value Require(absl::StatusOr<Value> result) {
  Require(result.ok(), "the call works: " + result.status().ToString());
  return *std::move(result);
}

// A temporary folder in memory, where fsync is free.
struct TempFolder {
  TempFolder() { Require(mkdtemp(path.data()) != nullptr, "/dev/shm takes a folder"); }
  TempFolder(const TempFolder&) = delete;
  ~TempFolder() { fs::remove_all(path); }

  std::string path = "/dev/shm/treefall-fuzz-XXXXXX";
};

// The stages after a parser. Every report that the pipeline stores must be readable, and must
// render in every format.
class Daemon {
 public:
  static Daemon& Shared() {
    constexpr int kUsesPerStore = 2000;
    static std::unique_ptr<Daemon> daemon;
    static int uses = 0;
    spdlog::set_level(spdlog::level::off);
    if (uses++ % kUsesPerStore == 0) daemon = std::make_unique<Daemon>();
    return *daemon;
  }

  // Returns the number of invalid reports.
  int Ingest(v1::IngestRequest& request) {
    request.clear_project();
    std::vector<std::string> ids;
    for (v1::Batch& batch : *request.mutable_batches()) {
      for (v1::Report& report : *batch.mutable_reports()) {
        if (report.id().size() == kReportIdBytes)
          report.set_id(intake::IdOf(std::to_string(++reports_)));
        ids.push_back(absl::BytesToHexString(report.id()));
      }
    }
    const v1::IngestResponse response = Require(pipeline_.Ingest(request));
    int invalid = 0;
    for (int i = 0; i < response.results_size(); ++i) {
      if (response.results(i).outcome() == v1::IngestResult::OUTCOME_STORED) CheckRendering(ids[i]);
      invalid += response.results(i).outcome() == v1::IngestResult::OUTCOME_INVALID ? 1 : 0;
    }
    return invalid;
  }

  const Queries& queries() const { return queries_; }

 private:
  void CheckRendering(const std::string& id) const {
    v1::GetReportRequest get;
    get.set_id(id);
    Require(queries_.GetReport(get));
    get.set_reads_line_offsets(true);
    const v1::Report report = Require(queries_.GetReport(get)).report();
    // Parsed JSON is many times larger than its text, which would count toward the memory limit.
    constexpr size_t kMaxParsedBytes = size_t{256} << 10;
    const std::string json = FormatJson(report, MaxRenderedBytes(report));
    Require(json.size() > kMaxParsedBytes || Json::Parse(json).ok(), "a report's JSON is valid");
    Require(FormatPretty(report, {.width = 80}).find('\x1b') == std::string::npos,
            "no escape reaches a terminal");
    v1::FormatTracebackRequest format;
    format.set_id(id);
    Require(queries_.FormatTraceback(format));
    format.set_leaf(1);
    Require(queries_.FormatTraceback(format));
    v1::GetTreeRequest tree;
    tree.add_ids(id);
    Require(queries_.GetTree(tree));
  }

  TempFolder folder_;
  std::unique_ptr<Store> store_ = Require(OpenSqliteStore(folder_.path + "/treefall.db"));
  LoadingCache text_cache_{size_t{8} << 20};
  Metrics metrics_;
  Pipeline pipeline_{*store_, text_cache_, metrics_, {.cache_bytes = size_t{8} << 20}};
  Queries queries_{*store_, text_cache_};
  uint64_t reports_ = 0;
};

void IngestBatch(intake::ReportBatch& batch) {
  if (batch.size() == 0) return;
  Require(Daemon::Shared().Ingest(batch.request()) == 0, "a report that we made is valid");
}

void Spool(std::string_view input) {
  static const TempFolder folder;
  const std::string path = folder.path + "/a.seg";
  std::ofstream(path, std::ios::binary) << input;
  courier::Backlog backlog(folder.path);
  courier::NativeSymbolizer names;
  backlog.Scan();
  for (size_t batches = 0; backlog.HasUndelivered(); ++batches) {
    Require(batches <= input.size(), "no record blocks those behind it");
    courier::ReportBatch batch(backlog, 2, names);
    v1::IngestResponse response;
    for (size_t i = 0; i < batch.reports(); ++i)
      response.add_results()->set_outcome(v1::IngestResult::OUTCOME_STORED);
    batch.ApplyResponse(response);
  }
  fs::remove(path);
}

// The first byte is the format. The second is the number of trailing bytes that are columns.
void LineTables(std::string_view input) {
  if (input.size() < 2) return;
  v1::LineTable table;
  table.set_format(static_cast<v1::LineTable::Format>(input[0] & 7));
  table.set_first_line(input[0] < 0 ? INT32_MAX - 1 : 1);
  const size_t columns = std::min<size_t>(input[1] & 127, input.size() - 2);
  table.set_table(std::string(input.substr(2, input.size() - 2 - columns)));
  table.set_draft_columns(std::string(input.substr(input.size() - columns)));
  if (table.format() == v1::LineTable::FORMAT_POSITIONS) {
    for (const char c : table.table()) table.add_positions(c);
  }
  const auto decoded = DecodedLineTable::Decode(table);
  if (!decoded.ok()) return;
  for (const int32_t offset : {INT32_MIN, -1, 0, 1, 2, 30, 255, 1000, INT32_MAX})
    decoded->Locate(offset);
}

void Minidumps(std::string_view input) {
  const auto dump = Minidump::Parse(input);
  if (!dump.ok()) return;
  const auto check = [&](std::string_view part) {
    Require(part.empty() || (part.begin() >= input.begin() && part.end() <= input.end()),
            "each part is within the minidump");
  };
  for (const Minidump::Thread& thread : dump->threads) check(thread.context);
  for (const Minidump::Module& module : dump->modules) check(module.build_id);
  for (const auto* regions : {&dump->stacks, &dump->memory}) {
    for (const Minidump::Region& region : *regions) check(region.bytes);
  }
  Require(!dump->signal ||
              std::ranges::count(dump->threads, dump->signal->thread, &Minidump::Thread::id) > 0,
          "the signal is of one of the threads");
}

void SourceMaps(std::string_view input) {
  const auto map = SourceMap::Parse(input);
  for (int i = 0; map.ok() && i < 24; ++i) {
    const auto found = map->Find({.line = 1 + i / 6, .column = i % 6 * 3});
    Require(!found || found->source < map->sources().size(), "a source is one of the map's");
  }
}

void Functions(std::string_view input) {
  for (const Syntax syntax : {Syntax::kPython, Syntax::kC, Syntax::kJavaScript, Syntax::kGo}) {
    const ParsedSource source(std::string(input), syntax);
    for (size_t at = 0; at < source.statements().size(); ++at) {
      const SourceStatement& statement = source.statements()[at];
      const SourceToken& first = statement.tokens.front();
      Require(source.StatementAt(first.line, first.column).has_value(),
              "a statement covers its line");
      source.FunctionAt(first.line, first.column);
      FormOfTokens(statement.tokens);
      if (statement.function < 0) continue;
      for (const HelperKind callee :
           {HelperKind::kNone, HelperKind::kRaises, HelperKind::kRequests})
        HelperKindOfStatement(source, at, callee);
    }
  }
  for (const char* language : {"java", "native", "node"}) {
    StableFunction(language, input);
    StableModule(language, input);
  }
}

void Tokenizer(std::string_view input) {
  size_t end = 0;
  for (const SourceToken& token : TokenizePython(input)) {
    Require(token.offset >= end && input.substr(token.offset).starts_with(token.text),
            "tokens are in order");
    end = token.offset + token.text.size();
  }
  PythonStatementAt(input, 2, 4);
  ParseSimpleStatements(input);
  std::string masked(input);
  SecretValues secrets;
  static const SecretNames names;
  MaskSource(masked, names, secrets);
  MaskCLiterals(masked, names, secrets);
  Require(masked.size() == input.size(), "masking keeps the length");
}

// The input is generated code, a NUL, and the code's source.
void Alignments(std::string_view input) {
  const size_t end = std::min(input.find('\0'), input.size());
  const Alignment alignment(input.substr(0, end), input.substr(std::min(end + 1, input.size())));
  for (int i = 0; i < 12; ++i) {
    const auto found = alignment.Find({.line = 1 + i / 3, .column = i % 3 * 5});
    Require(!found || (found->confidence >= 0 && found->confidence <= 1),
            "a confidence is between 0 and 1");
  }
}

void Envelopes(std::string_view input) {
  intake::ReportBatch batch("", {});
  for (const auto& [type, payload] : intake::ReadEnvelope(input).items) {
    const auto event = Json::Parse(payload);
    if (!event.ok() || !event->is_object()) continue;
    intake::AddEvent(*event, intake::IdOf(payload), batch);
  }
  IngestBatch(batch);
}

template <typename Request>
void AddExport(std::string_view input, intake::ReportBatch& batch) {
  Request request;
  if (const auto json = Json::Parse(input); json.ok()) {
    intake::ReadOtlpJson(*json, request).IgnoreError();
  } else if (!request.ParseFromString(std::string(input))) {
    return;
  }
  intake::AddExport(request, batch);
}

void Otlp(std::string_view input) {
  intake::ReportBatch batch("", {});
  AddExport<otlp::LogsRequest>(input, batch);
  AddExport<otlp::TracesRequest>(input, batch);
  IngestBatch(batch);
}

// The input is a stack trace. Its start is also given as the exception's message.
void StackTexts(std::string_view input) {
  const std::vector<std::string_view> lines = intake::SplitLines(input);
  intake::ReportBatch batch("", {});
  for (const intake::StackText& text :
       {intake::StackText{.lines = lines},
        {lines, "java", "a.B", input.substr(0, input.size() / 2)}}) {
    std::optional<v1::Report> report = intake::ParseStackText(text);
    if (!report) continue;
    report->set_id(intake::IdOf(report->SerializeAsString()));
    batch.Add(*std::move(report));
  }
  IngestBatch(batch);
  Require(intake::CallsIn(input).calls.size() <= 3, "a key has at most three calls");
}

void Logs(std::string_view input) {
  intake::ReportBatch batch("", {});
  logs::Scanner scanner([&](v1::Report report) { batch.Add(std::move(report)); });
  scanner.Add(input.substr(0, input.size() / 2));
  scanner.Add(input.substr(input.size() / 2));
  scanner.Finish();
  IngestBatch(batch);
}

void QueryTexts(std::string_view input) {
  if (input.size() % 64 == 0)
    Logs("Traceback (most recent call last):\n  File \"a.py\", line 1, in f\nKeyError: 'sku'\n");
  v1::ListIssuesRequest request;
  request.set_query(std::string(input));
  const absl::Status status = Daemon::Shared().queries().ListIssues(request).status();
  Require(status.ok() || absl::IsInvalidArgument(status),
          "a query works or is invalid: " + status.ToString());
}

// Also checks that each cached code equals what protobuf parses.
void AddCodes(const EncodedBatches::Batch& encoded, v1::Batch& batch) {
  static AnalysisCache cache(size_t{1} << 20);
  const std::shared_ptr<ProjectCache> project = cache.ForProject("");
  v1::Batch rest;
  const absl::StatusOr<BatchCodes> codes = BatchCodes::Read(rest, encoded, *project);
  for (const std::string_view bytes : encoded.codes) {
    v1::Code& code = *batch.add_codes();
    if (!code.ParseFromString(std::string(bytes))) {
      // The daemon stores no code that it cannot parse, so a half-parsed one must not go on.
      batch.mutable_codes()->RemoveLast();
      continue;
    }
    if (!codes.ok()) continue;
    Require(codes->by_number().contains(code.number()), "a code has its number");
    if (const v1::Code* read = codes->by_number().at(code.number()).code) {
      v1::Code numbered = *read;
      numbered.set_number(code.number());
      Require(numbered.SerializeAsString() == code.SerializeAsString(),
              "a cached code equals the parsed one");
    }
  }
}

void AddReports(const EncodedBatches::Batch& encoded, v1::Batch& batch) {
  ReportParser parser(Limits().max_local_bytes);
  for (const EncodedBatches::Report& each : encoded.reports) {
    const v1::Report* parsed = parser.Parse(each);
    if (parsed == nullptr) continue;
    v1::Report& report = *batch.add_reports() = *parsed;
    int index = 0;
    for (const std::string_view locals : parser.locals()) {
      v1::Exception& exception = *report.mutable_exceptions(index++);
      Require(exception.ParseFromString(std::string(locals) + exception.SerializeAsString()),
              "extracted locals can be parsed");
    }
  }
}

// The input is an IngestRequest. Each code and frame that refers to a source is made to refer to
// the request's first source.
void Reports(std::string_view input) {
  Metrics metrics;
  Admission admission(size_t{1} << 20, size_t{1} << 20, metrics);
  Admission::Reservation reservation(admission);
  v1::IngestRequest request;
  const absl::StatusOr<EncodedBatches> encoded = EncodedBatches::Split(input, reservation, request);
  if (!encoded.ok()) return;
  for (int index = 0; index < request.batches_size(); ++index) {
    v1::Batch& batch = *request.mutable_batches(index);
    AddCodes(encoded->Of(index), batch);
    AddReports(encoded->Of(index), batch);
  }
  if (v1::IngestRequest whole; whole.ParseFromString(std::string(input))) {
    Require(whole.SerializeAsString() == request.SerializeAsString(),
            "lazy parsing gives the same request");
  }
  for (v1::Source& source : *request.mutable_sources()) source.set_hash(SourceHash(source));
  const std::string hash = request.sources().empty() ? "" : request.sources(0).hash();
  for (v1::Batch& batch : *request.mutable_batches()) {
    for (v1::Code& code : *batch.mutable_codes()) {
      if (!code.source().empty()) code.set_source(hash);
    }
    for (v1::Report& report : *batch.mutable_reports()) {
      for (v1::Stack& stack : *report.mutable_stacks()) {
        for (v1::Frame& frame : *stack.mutable_frames()) {
          if (!frame.source().empty()) frame.set_source(hash);
        }
      }
    }
  }
  Daemon::Shared().Ingest(request);
}

constexpr Target kTargets[] = {
    {"alignments", Alignments},
    {"envelopes", Envelopes},
    {"functions", Functions},
    {"line_tables", LineTables},
    {"logs", Logs},
    {"minidumps", Minidumps},
    {"otlp", Otlp},
    {"queries", QueryTexts},
    {"reports", Reports},
    {"source_maps", SourceMaps},
    {"spool", Spool},
    {"stack_texts", StackTexts},
    {"tokenizer", Tokenizer},
};

}  // namespace

void Target::RunLimited(std::string_view input) const {
  const ScopedMemoryLimit limit(input.size());
  run(input);
}

std::span<const Target> Targets() { return kTargets; }

}  // namespace treefall::fuzz
