#include "analysis/remap/maps/source_map.h"

#include <gtest/gtest.h>

namespace treefall {
namespace {

// Parses a valid map that ends with `fields`. Returns the name of its source, or else the error.
std::string SourceOrError(const std::string& fields) {
  const absl::StatusOr<SourceMap> map =
      SourceMap::Parse(R"({"version": 3, "sources": ["a.js"], "mappings": "AAAA", )" + fields);
  return map.ok() ? map->sources().at(0).file.value_or("") : std::string(map.status().message());
}

TEST(SourceMapTest, AcceptsWhatJavaScriptToolsWrite) {
  EXPECT_EQ(SourceOrError(R"("sources": ["last.js"]})"), "last.js");
  EXPECT_EQ(SourceOrError(R"("sources": ["\ud800 \ud83d\ude00"]})"), "\uFFFD 😀");
  EXPECT_EQ(SourceOrError("\"sources\": [\"caf\xe9\"]}"), "café");
  EXPECT_EQ(SourceOrError(R"("version": 3.0, "file": null, "sourceRoot": "src"})"), "src/a.js");
  EXPECT_EQ(SourceOrError(R"("x_hash": [-123456789012345678901234567890, 1e-5]})"), "a.js");
  EXPECT_EQ(SourceOrError(std::string(R"("x_google_ignoreList": [7]})") + '\0'), "a.js");
}

TEST(SourceMapTest, SaysWhatIsWrong) {
  EXPECT_EQ(SourceOrError(R"("names": [null]})"), R"("names" must be a list of strings)");
  EXPECT_EQ(SourceOrError(R"("version": "3"})"), R"("version" must be the number 3)");
  EXPECT_EQ(SourceOrError(R"("names": ["a)"), "its JSON ends too soon");
  EXPECT_EQ(SourceOrError(R"("x": NaN})"), "it is not valid JSON");
  EXPECT_TRUE(SourceOrError(R"("x": [1 2]})").starts_with("it is no JSON, by byte 6"));
}

}  // namespace
}  // namespace treefall
