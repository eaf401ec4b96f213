#include "analysis/remap/maps/map_urls.h"

#include <gtest/gtest.h>

#include "analysis/remap/maps/columns.h"

namespace treefall {
namespace {

TEST(MapUrlsTest, OnlyACommentThatEndsTheTextNamesItsMap) {
  for (const char* text :
       {"f()\n//# sourceMappingURL=a.map", "f()\r\n//@ sourceMappingURL=a.map \r\n\r\n",
        "b{}\n/*# sourceMappingURL=a.map */\n", "f()\n# sourceMappingURL=a.map\n",
        "//# sourceMappingURL=b.map\n//# sourceMappingURL=a.map\n//# debugId=1\n"}) {
    EXPECT_EQ(FindMapUrl(text), "a.map") << text;
  }
  for (const char* text :
       {"", "//# sourceMappingURL=a.map\nf()\n", "f('//# sourceMappingURL=a.map')\n"}) {
    EXPECT_EQ(FindMapUrl(text), std::nullopt) << text;
  }
}

TEST(MapUrlsTest, ADataUrlIsBase64OrPercentEncoded) {
  EXPECT_EQ(DecodeDataUrl("data:application/json;charset=utf-8;base64,e30=").value_or(""), "{}");
  EXPECT_EQ(DecodeDataUrl("data:application/json,%7B%7D").value_or(""), "{}");
  EXPECT_FALSE(DecodeDataUrl("data:application/json;base64,*").ok());
  EXPECT_FALSE(DecodeDataUrl("data:application/json").ok());
}

TEST(MapUrlsTest, AReferenceIsRelativeToItsFile) {
  EXPECT_EQ(ResolveReference("dist/app.js.map", "../src/app.ts"), "src/app.ts");
  EXPECT_EQ(ResolveReference("app.js.map", "../src/./app.ts"), "../src/app.ts");
  EXPECT_EQ(ResolveReference("dist/app.js.map", "/src/app.ts"), "/src/app.ts");
  EXPECT_EQ(ResolveReference("dist/app.js.map", "file:///src/a%20b.ts"), "/src/a b.ts");
  EXPECT_EQ(ResolveReference("dist/app.js.map", "webpack://shop/a.ts"), "webpack://shop/a.ts");
}

TEST(ColumnsTest, ACharacterCountsAsItsUnits) {
  constexpr std::string_view kLine = "é😀x";
  for (const auto& [utf8, utf16] : {std::pair(0, 0), {2, 1}, {6, 3}, {7, 4}, {9, 6}}) {
    EXPECT_EQ(Utf16ColumnOf(kLine, utf8), utf16);
    EXPECT_EQ(Utf8ColumnOf(kLine, utf16), utf8);
  }
  EXPECT_EQ(Utf16ColumnOf(kLine, 4), 1);
  EXPECT_EQ(Utf8ColumnOf(kLine, 2), 2);
}

}  // namespace
}  // namespace treefall
