#include "ui-cli/command_line/help.h"

#include <gtest/gtest.h>

#include "daemon/service/query/parser.h"

namespace treefall::cli {
namespace {

std::string Marked(const std::string& before, const std::string& term, const std::string& after) {
  v1::QueryError place;
  place.set_start(before.size());
  place.set_end(before.size() + term.size());
  std::string text = "\n";
  const std::string query = before + term + after;
  for (const TextLine& line : MarkTerm(query, place, 24)) line.Print(false, text);
  return text;
}

TEST(QueryFieldsTest, MatchTheQueryParser) {
  const std::string parsers = " " + ListFields();
  EXPECT_EQ(std::ssize(QueryFields()), std::ranges::count(parsers, ':'));
  for (const QueryField& field : QueryFields()) {
    EXPECT_NE(parsers.find(" " + field.start), std::string::npos) << field.start;
    for (const std::string& value : field.values) {
      EXPECT_EQ(ParseQuery(field.start + value, 0).status(), absl::OkStatus());
    }
  }
}

TEST(MarkTermTest, CountsCells) {
  EXPECT_EQ(Marked("日本\t", "is:鍵", " x"), R"(
  日本\tis:鍵 x
        ^^^^^
)");
}

TEST(MarkTermTest, KeepsTheTermOfALongQueryVisible) {
  EXPECT_EQ(Marked(std::string(100, 'a') + " ", "is:x", " " + std::string(100, 'b')), R"(
  …aaaaa is:x bbbbbbbbb…
         ^^^^
)");
}

}  // namespace
}  // namespace treefall::cli
