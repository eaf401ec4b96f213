#include "daemon/service/query/parser.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <random>

#include "treefall/v1/query.pb.h"

namespace treefall {
namespace {

using Field = FilterTerm::Field;
using ::testing::ElementsAre;
using ::testing::HasSubstr;

constexpr int64_t kSecond = 1'000'000'000;
constexpr int64_t kMidnight = 1'797'552'000 * kSecond;  // date -ud 2026-12-18 +%s
constexpr int64_t kHour = 3600 * kSecond;
constexpr int64_t kNow = kMidnight + 19 * kHour;

Filter Parsed(std::string_view query) {
  const absl::StatusOr<Filter> filter = ParseQuery(query, kNow);
  EXPECT_TRUE(filter.ok()) << filter.status();
  return filter.value_or(Filter());
}

auto Term(Field field, const std::string& value, bool negated = false, bool prefix = false) {
  return testing::AllOf(testing::Field("field", &FilterTerm::field, field),
                        testing::Field("value", &FilterTerm::value, value),
                        testing::Field("negated", &FilterTerm::negated, negated),
                        testing::Field("prefix", &FilterTerm::prefix, prefix));
}

// The part of the query that an error points at.
std::string ErrorSpan(const std::string& query, const absl::Status& error) {
  v1::QueryError range;
  const auto payload = error.GetPayload(std::string(kQueryErrorPayload));
  EXPECT_TRUE(payload && range.ParseFromString(std::string(*payload))) << error;
  EXPECT_LE(range.end(), query.size());
  return query.substr(range.start(), range.end() - range.start());
}

TEST(ParseQueryTest, ReadsEveryField) {
  const Filter filter = Parsed(
      " oops\tissue:3f9a* Type:KeyError project:shop release:1.4 environment:prod host:::1\n"
      "file:a/b.py function:std::sort tag.http.Route:/a:b ");
  EXPECT_THAT(filter, ElementsAre(Term(Field::kText, "oops"), Term(Field::kIssue, "3f9a"),
                                  Term(Field::kType, "KeyError"), Term(Field::kProject, "shop"),
                                  Term(Field::kRelease, "1.4"), Term(Field::kEnvironment, "prod"),
                                  Term(Field::kHost, "::1"), Term(Field::kFile, "a/b.py"),
                                  Term(Field::kFunction, "std::sort"), Term(Field::kTag, "/a:b")));
  EXPECT_EQ(filter.back().tag, "http.Route");
}

TEST(ParseQueryTest, QuotesKeepSpacesStarsAndMinusSigns) {
  EXPECT_THAT(
      Parsed(R"(-"no such" "-a*" host:"a \"b\" \\ \c" -file:"my app"* web* "" release:)"),
      ElementsAre(Term(Field::kText, "no such", true), Term(Field::kText, "-a*"),
                  Term(Field::kHost, R"(a "b" \ \c)"), Term(Field::kFile, "my app", true, true),
                  Term(Field::kText, "web", false, true), Term(Field::kRelease, "")));
}

TEST(ParseQueryTest, AGroupOfStatusesBecomesItsMembers) {
  EXPECT_THAT(
      Parsed("-is:unresolved is:Ignored"),
      ElementsAre(Term(Field::kStatus, "open", true), Term(Field::kStatus, "regressed", true),
                  Term(Field::kStatus, "ignored")));
  EXPECT_EQ(Parsed("is:all").size(), 4);
}

TEST(ParseQueryTest, PastedTextIsSearchText) {
  for (const char* word : {"KeyError:",
                           "KeyError:'sku'",
                           "error:",
                           "http://x/y",
                           "file:///a",
                           "app.py:12",
                           "localhost:8080",
                           "12:30:01",
                           "std::bad_alloc",
                           R"(C:\new)",
                           "can't",
                           "'sku'",
                           "AND",
                           "NEAR(",
                           "%",
                           "';",
                           "--",
                           "--verbose",
                           "-",
                           "->",
                           "*",
                           R"(d["key"])",
                           R"("app.py",)",
                           R"({"a":1})",
                           "鍵:値",
                           "\xff"}) {
    EXPECT_THAT(Parsed(word), ElementsAre(Term(Field::kText, word)));
  }
}

TEST(ParseQueryTest, ReadsAgesDatesAndTimes) {
  const std::pair<const char*, int64_t> cases[] = {
      {"since:90s", kNow - 90 * kSecond},
      {"since:30m", kNow - kHour / 2},
      {"until:2h", kNow - 2 * kHour},
      {"since:7d", kNow - 168 * kHour},
      {"since:2w", kNow - 336 * kHour},
      {"since:2026-12-18", kMidnight},
      {"until:2026-12-18", kMidnight + 24 * kHour},
      {"until:2026-12-18T19:00:00Z", kNow},
      {"since:2026-12-18t19:00:00.5z", kNow + kSecond / 2},
      {"since:2026-12-18T21:00:00+02:00", kNow},
      {"since:2026-12-18T19:00", kNow},
      {R"(since:"2026-12-18 19:00:00")", kNow},
      {"since:9000000000000000000w", 0},
      {"until:9999-12-31", INT64_MAX},
  };
  for (const auto& [query, time] : cases) {
    EXPECT_THAT(Parsed(query), ElementsAre(testing::Field(&FilterTerm::time_unix_nanos, time)))
        << query;
  }
}

TEST(ParseQueryTest, AnErrorPointsAtItsTermAndSuggestsAFix) {
  const std::pair<std::string, const char*> cases[] = {
      {"hots:web-1", "did you mean 'host:'"},
      {"-relase:42", "did you mean 'release:'"},
      {"status:open", "did you mean 'is:'"},
      {"tags.job:x", "did you mean 'tag.job:'"},
      {"tag.:x", "did you mean 'tag.NAME:'"},
      {"colour:red", "the fields are is: issue:"},
      {"colour:red", "put it in double quotes"},
      {"type:", "needs a value"},
      {"is:fixed", "takes open, regressed"},
      {"is:open*", "names no status"},
      {"since:yesterday", "give an age"},
      {"since:h", "names no time"},
      {"since:-2h", "names no time"},
      {"since:26-12-18", "names no time"},
      {"until:2026-02-30", "names no time"},
      {R"(host:"a"b)", "space after its closing quote"},
  };
  for (const auto& [term, advice] : cases) {
    const std::string query = "é " + term + " after";
    const absl::Status error = ParseQuery(query, kNow).status();
    EXPECT_TRUE(absl::IsInvalidArgument(error)) << term;
    EXPECT_THAT(std::string(error.message()), HasSubstr(advice));
    EXPECT_EQ(ErrorSpan(query, error), term);
  }
  const std::string unclosed = R"(a host:"b c\")";
  EXPECT_EQ(ErrorSpan(unclosed, ParseQuery(unclosed, kNow).status()), R"(host:"b c\")");
}

TEST(ParseQueryTest, IsBounded) {
  std::string terms;
  for (size_t i = 0; i < kMaxQueryTerms; ++i) terms += "a ";
  EXPECT_EQ(Parsed(terms).size(), kMaxQueryTerms);
  EXPECT_EQ(ErrorSpan(terms + "last", ParseQuery(terms + "last", kNow).status()), "last");
  const std::string word(kMaxQueryBytes, 'a');
  EXPECT_EQ(Parsed(word).size(), 1);
  EXPECT_EQ(ErrorSpan(word + "bc", ParseQuery(word + "bc", kNow).status()), "bc");
}

TEST(ParseQueryTest, AnyTextCanBeQuotedAndNoneEscapesTheQuery) {
  const std::string pieces[] = {"\"", "\\", " ",     "-",      "*",    ":",   "a",
                                "é",  "2h", "host:", "since:", "tag.", "is:", {'\0'}};
  std::mt19937 random(3);  // NOLINT(bugprone-random-generator-seed): a failure must repeat.
  for (int round = 0; round < 20'000; ++round) {
    std::string text, quoted = "\"";
    for (size_t count = 1 + random() % 8; count > 0; --count) {
      const std::string& piece = pieces[random() % std::size(pieces)];
      text += piece;
      quoted += piece == "\"" || piece == "\\" ? "\\" + piece : piece;
    }
    ASSERT_THAT(Parsed(quoted + "\""), ElementsAre(Term(Field::kText, text)));
    const absl::StatusOr<Filter> bare = ParseQuery(text, kNow);
    if (!bare.ok()) {
      ASSERT_NE(ErrorSpan(text, bare.status()), "") << text;
    }
  }
}

}  // namespace
}  // namespace treefall
