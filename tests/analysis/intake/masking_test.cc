#include <gmock/gmock.h>

#include <set>

#include "absl/strings/str_format.h"
#include "absl/strings/str_replace.h"
#include "analysis/grouping/issue_key.h"
#include "analysis/grouping/v1_hashes.h"
#include "analysis/intake/masking/excerpt_masking.h"
#include "analysis/intake/masking/masker.h"
#include "tests/analysis/intake/reports.h"

namespace treefall::intake {
namespace {

using google::protobuf::FieldDescriptor;

// Sets each text field, at any depth, to a URL whose password is the field's name.
void FillWithSecrets(google::protobuf::Message& message, const std::set<std::string>& skipped) {
  const auto& reflection = *message.GetReflection();
  for (int i = 0; i < message.GetDescriptor()->field_count(); ++i) {
    const FieldDescriptor* field = message.GetDescriptor()->field(i);
    const std::string name = message.GetDescriptor()->name() + "." + field->name();
    if (skipped.contains(name)) continue;
    if (field->cpp_type() == FieldDescriptor::CPPTYPE_MESSAGE) {
      FillWithSecrets(field->is_repeated() ? *reflection.AddMessage(&message, field)
                                           : *reflection.MutableMessage(&message, field),
                      skipped);
    } else if (field->cpp_type() == FieldDescriptor::CPPTYPE_STRING) {
      const std::string text = "'db://app:LEAK" + name + "@host'";
      field->is_repeated() ? reflection.AddString(&message, field, text)
                           : reflection.SetString(&message, field, text);
    }
  }
}

TEST(MaskerTest, MasksEveryFieldThatCanHoldAUsersText) {
  v1::Report report;
  FillWithSecrets(report,
                  {// Ids, numbers, and names that a runtime or a linker chooses.
                   "Report.id", "Report.cuts", "Report.signal", "Report.modules", "Source.hash",
                   "Frame.source", "Frame.language", "Frame.native", "Frame.debug_id",
                   "SyntaxError.line", "SyntaxError.end_line", "Register.name",
                   "Origin.runtime_name", "Origin.runtime_version", "Origin.agent",
                   // The daemon sets these.
                   "Report.project", "Report.issues", "Report.v1_report", "Frame.remapping",
                   "Frame.v1_function"});
  const SecretNames names;
  Masker(names).Mask(report);
  EXPECT_THAT(report.DebugString(), testing::Not(testing::HasSubstr("LEAK")));
}

// In `marked`, each secret is between « and ».
std::string WithoutMarks(const std::string& marked) {
  return absl::StrReplaceAll(marked, {{"«", ""}, {"»", ""}});
}

std::string WithMasks(std::string marked, bool keeps_size) {
  const size_t mark = std::string("«").size();
  for (size_t at = marked.find("«"); at != marked.npos; at = marked.find("«")) {
    const size_t size = marked.find("»") - at - mark;
    marked.replace(at, size + 2 * mark, keeps_size ? std::string(size, '*') : "[masked]");
  }
  return marked;
}

TEST(MaskerTest, MasksTheSecretsInsideAValueAndNothingElse) {
  const std::pair<const char*, const char*> cases[] = {
      {"a", R"({"user": "ann", "password": "«a"b, c»", "n": 1})"},
      {"a", "{'db': {'pw': «Secret(1, 2)», 'port': 1}, 'auth': «('a', 'b)')», 'token': None}"},
      {"a", "{user: ann, api_key: «a, b», n: 1}"},
      {"a", "{\n  \"secret\": «1234»\n}"},
      {"a", R"([["Accept", "a"], ["Cookie", "«b»"]])"},
      {"a", R"({"fields": ["password", "email"], "max_tokens": 5, "cache_key": "a1b2c3d4e5f6"})"},
      {"extra.sys.argv", R"(["a", "--password", "«x»", "--token=«y z»", "--pass", "--port"])"},
      {"process.command_args", "[a, --token=«x», --password, «y», -v, --secret=«z»]"},
      {"process.command_line", R"(a --password «x» --token=«y» --secret "«p q»" --token-file f)"},
      {"a", "the flag --password is required"},
      {"url.query", "sig=«abc%2B123»"},
      {"url.full", "https://a/b?X-Goog-Signature=«0000aaaa1111»&X-Goog-Date=20260301T100000Z"},
      {"db.statement", "INSERT INTO u(name,pwd) VALUES ('a,b', «'x'»), (f(1, 2), «'y'»), (?, ?)"},
      {"db.statement", "create user a identified by '«x»'"},
      {"db.query.parameter.0", "«x»"},
      {"card", "«4111111111111111»"},
      {"order_id", "4111111111111111"},
      {"trace.trace_id", "4bf92f3577b34da6a3ce929d0e0e4736"},
      {"started", "1772359200123456"},
      {"password", "None"},
  };
  const SecretNames names;
  for (const auto& [name, marked] : cases) {
    v1::Report report;
    AddPair(name, WithoutMarks(marked), *report.mutable_details());
    Masker(names).Mask(report);
    EXPECT_EQ(report.details(0).value(), WithMasks(marked, false));
  }
}

TEST(MaskerTest, MasksTheLiteralsOfAnExcerptButNotItsCode) {
  const std::pair<const char*, const char*> cases[] = {
      {"python", "  the end.\n  \"\"\"\n  pay(stripe_key='«abc»')\n"},
      {"node", "const password: string = `«abc»`;  // db://a:«def»@b\n"},
      {"node", "if (token === '«abc-123»') pay({token: read(name), apiKey: \"«abc»\"});\n"},
      {"javascript", "{snip} a\",b={password:\"«abc»\"},c=\"db://a:«def»@b {snip}\n"},
      {"php", "connect(['user' => 'ann', 'password' => '«abc»'], ['pwd' => '«abc»']);\n"},
      {"go", "password := \"«abc»\"\n"},
      {"native", "#define API_KEY \"«abc»\"\n"},
  };
  for (const auto& [language, marked] : cases) {
    std::string text = WithoutMarks(marked);
    SecretValues learned;
    MaskExcerpt(text, language, {}, learned);
    EXPECT_EQ(text, WithMasks(marked, true));
  }
}

TEST(MaskerTest, MasksBeforeItTruncates) {
  const std::string url = std::string(240, 'x') + " db://app:hunter2hunter2@host";
  const v1::Report report = FromSentry(
      R"({"stacktrace": {"frames": [{"vars": {"url": ")" + url + R"("}}]}, "transaction": ")" +
      std::string(245, 'x') + R"( 4111 1111 1111 1111", "transaction_info": {"source": "task"}})");
  EXPECT_THAT(report.DebugString(), testing::Not(testing::ContainsRegex("app:h|4111")));
}

class BatchSources : public KeySources {
 public:
  explicit BatchSources(const v1::IngestRequest& request) {
    for (const v1::Source& source : request.sources()) indexes_.emplace(source.hash(), source);
  }
  const StatementIndex* Statements(std::string_view hash) override {
    return &indexes_.at(std::string(hash));
  }
  const ParsedSource* Parsed(std::string_view /*hash*/, Syntax /*syntax*/) override {
    return nullptr;
  }

 private:
  std::map<std::string, StatementIndex> indexes_;
};

// The ids are those that the last release gave these events, which it stored with their secrets.
TEST(MaskerTest, AnEventStillFindsTheIssueThatWasMadeFromItsSecret) {
  const std::pair<const char*, const char*> cases[] = {
      {R"j({"message": "password=hunter2 is wrong"})j", "4aa761e27a60c1e4"},
      {R"j({"message": "a", "fingerprint": ["token=hunter2"]})j", "4142cb5f082c4968"},
      {R"j({"platform": "node", "exception": [{"type": "E",
          "stacktrace": {"frames": [{"filename": "a.js", "lineno": 9,
          "context_line": "f({token: 'hunter2'})", "in_app": true}]}}]})j",
       "092904b3ba761d96"},
      {R"j({"platform": "python", "exception": [{"type": "E",
          "stacktrace": {"frames": [{"filename": "a.py", "lineno": 9,
          "context_line": "f(stripe_key='hunter2')", "in_app": true, "module": "a"}]}}]})j",
       "c145f86464a095c2"},
  };
  for (const auto& [event, id] : cases) {
    ReportBatch batch("", {});
    AddEvent(Json::Parse(event).value(), IdOf(event), batch);
    EXPECT_THAT(batch.request().DebugString(), testing::Not(testing::HasSubstr("hunter")));
    BatchSources sources(batch.request());
    v1::Report report = OnlyReportOf(batch);
    const auto old_id = [&] {
      return absl::StrFormat(
          "%016x", IssuesOf("default", report, {}, sources).issues.at(0).earlier_ids.back());
    };
    EXPECT_EQ(old_id(), id) << event;
    ForgetV1Hashes(report);
    EXPECT_NE(old_id(), id) << event;
  }
}

}  // namespace
}  // namespace treefall::intake
