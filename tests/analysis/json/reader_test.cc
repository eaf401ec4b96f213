#include "analysis/json/reader.h"

#include <gtest/gtest.h>

namespace treefall {
namespace {

TEST(JsonReaderTest, KeepsEachValueAsItWasWritten) {
  const auto json = Json::Parse(
      "\xef\xbb\xbf"
      R"( {"a\u00e9": [1.0 , 123456789012345678901234567890, -1e3, true, null, "x\n", {}, NaN]} )");
  ASSERT_TRUE(json.ok()) << json.status();
  std::string texts;
  for (const Json& item : (*json)["a\xc3\xa9"].items()) texts += item.text() + "|";
  EXPECT_EQ(texts, "1.0|123456789012345678901234567890|-1e3|true||x\n||NaN|");
  EXPECT_EQ(Json::Parse("7").value_or(Json()).Integer(), 7);
  EXPECT_EQ(Json::Parse(R"("\ud800")").value_or(Json()).text(), R"(\ud800)");
}

TEST(JsonReaderTest, RefusesWhatIsNotOneWholeValue) {
  for (const char* text :
       {"",         " ",         "1,2",   "1],[2", "1]",       "[[[",     "{",  "}",
        R"({"a"})", R"({"a":})", "{1:2}", "[1,]",  "[1 2]",    "01",      "1.", "-",
        "nul",      "truee",     "{} x",  "\"a",   "\"a\nb\"", R"("\x")", "[}", R"({"a":1])"}) {
    const auto json = Json::Parse(text);
    EXPECT_TRUE(std::string(json.status().message()).starts_with("no JSON")) << text;
  }
}

TEST(JsonReaderTest, TakesNestingUpToItsLimit) {
  EXPECT_TRUE(Json::Parse(R"([{"a":[1]}])", 3).ok());
  EXPECT_EQ(Json::Parse(R"([{"a":[[]]}])", 3).status().message(), "JSON that is over 3 deep");
}

}  // namespace
}  // namespace treefall
