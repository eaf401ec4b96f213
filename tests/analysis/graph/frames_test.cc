#include "analysis/graph/frames.h"

#include <gtest/gtest.h>

#include "tests/analysis/graph/messages.h"

namespace treefall {
namespace {

// Offset 0 spans lines 7 to 9, and offset 2 has columns but no line.
constexpr char kPositions[] =
    "lines { format: FORMAT_POSITIONS positions: [7, 9, 4, 12, -1, -1, 1, 2] }";

std::string PlaceOf(const std::string& code, RawFrame raw) {
  v1::Frame frame = FramePlacer(FromText<v1::Code>(code)).Place(raw);
  EXPECT_EQ(frame.offset(), raw.offset);
  frame.clear_offset();
  return frame.ShortDebugString();
}

TEST(FramePlacerTest, UpTo310TheInterpretersLineIsUsed) {
  const std::string code = R"(lines { format: FORMAT_LINETABLE first_line: 1 table: "\x04\x01" })";
  EXPECT_EQ(PlaceOf(code, {.offset = 0, .line = 40}), "line: 40 end_line: 40");
  EXPECT_EQ(PlaceOf(code, {.offset = 0, .line = 0}), "line: 0 end_line: 0");
  EXPECT_EQ(PlaceOf(code, {.offset = 0, .line = -1}), "");
}

TEST(FramePlacerTest, TheDraftColumnTableAddsColumnsToThatLine) {
  EXPECT_EQ(PlaceOf(R"(lines { format: FORMAT_LINETABLE first_line: 1 table: "\x02\x01"
                               draft_columns: "\x05\x09" })",
                    {.offset = 0, .line = 2}),
            "line: 2 end_line: 2 column: 4 end_column: 8");
}

TEST(FramePlacerTest, From311ThePositionWinsIfItHasALine) {
  EXPECT_EQ(PlaceOf(kPositions, {.offset = 0, .line = 40}),
            "line: 7 end_line: 9 column: 4 end_column: 12");
  EXPECT_EQ(PlaceOf(kPositions, {.offset = 2, .line = 40}), "line: 40 column: 1 end_column: 2");
  EXPECT_EQ(PlaceOf(kPositions, {.offset = -1, .line = 40}), "line: 40");
  EXPECT_EQ(PlaceOf(kPositions, {.offset = 400, .line = 40}), "line: 40");
}

TEST(FramePlacerTest, CodeWithoutColumnsGivesOneLineAlone) {
  EXPECT_EQ(PlaceOf(std::string(kPositions) + " omit_columns: true", {.offset = 0, .line = 40}),
            "line: 7 end_line: 7");
}

TEST(FramePlacerTest, ADamagedTableLeavesTheInterpretersLine) {
  for (const char* code : {R"(lines { format: FORMAT_LOCATIONS table: "\xf0" })", ""}) {
    EXPECT_EQ(PlaceOf(code, {.offset = 0, .line = 40}), "line: 40 end_line: 40");
  }
}

TEST(RawFrameAtTest, PutsTheOmissionBeforeOneFrame) {
  const auto raw = FromText<v1::RawFrames>(
      "codes: [1, 1] offsets: [2, 4] lines: [5, 6] repeats: [9, 0] omitted: 30 omitted_at: 1");
  const FramePlacer placer((v1::Code()));
  EXPECT_EQ(placer.Place(RawFrameAt(raw, 0)).ShortDebugString(),
            "line: 5 end_line: 5 repeats: 9 offset: 2");
  EXPECT_EQ(placer.Place(RawFrameAt(raw, 1)).ShortDebugString(),
            "line: 6 end_line: 6 omitted_before: 30 offset: 4");
}

}  // namespace
}  // namespace treefall
