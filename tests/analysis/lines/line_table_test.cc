// Edge cases and damaged tables. tests/e2e/test_locate.py compares with real interpreters.

#include "analysis/lines/line_table.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <limits>
#include <random>
#include <string>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"

namespace treefall {
namespace {

using ::testing::HasSubstr;
using Table = v1::LineTable;

Table MakeTable(Table::Format format, const std::string& hex, int first_line = 1) {
  Table table;
  table.set_format(format);
  table.set_first_line(first_line);
  table.set_table(absl::HexStringToBytes(hex));
  return table;
}

// The position as "line-end_line:column-end_column [start,end)", with "?" if unknown, or the error.
std::string At(const Table& table, int32_t offset) {
  const absl::StatusOr<DecodedLineTable> decoded = DecodedLineTable::Decode(table);
  if (!decoded.ok()) return decoded.status().ToString();
  const v1::Position p = decoded->Locate(offset);
  const auto show = [](bool known, int value) { return known ? absl::StrCat(value) : "?"; };
  return absl::StrCat(show(p.has_line(), p.line()), "-", show(p.has_end_line(), p.end_line()), ":",
                      show(p.has_column(), p.column()), "-",
                      show(p.has_end_column(), p.end_column()), " [",
                      show(p.has_start(), p.start()), ",", show(p.has_end(), p.end()), ")");
}

TEST(LineTableFormatOfTest, ChangesAtEachVersionThatChangedTheTable) {
  EXPECT_EQ(*LineTableFormatOf("2.7"), Table::FORMAT_LNOTAB_UNSIGNED);
  EXPECT_EQ(*LineTableFormatOf("3.5.10"), Table::FORMAT_LNOTAB_UNSIGNED);
  EXPECT_EQ(*LineTableFormatOf("3.6"), Table::FORMAT_LNOTAB_SIGNED);
  EXPECT_EQ(*LineTableFormatOf("3.9.18"), Table::FORMAT_LNOTAB_SIGNED);
  EXPECT_EQ(*LineTableFormatOf("3.10"), Table::FORMAT_LINETABLE);
  EXPECT_EQ(*LineTableFormatOf("3.11.0rc1"), Table::FORMAT_LOCATIONS);
  EXPECT_THAT(LineTableFormatOf("3").status().ToString(), HasSubstr("\"3\" is not a Python"));
}

TEST(LineTableTest, JoinsTheEntriesOfALargeUnsignedJump) {
  // 300 bytes and 300 lines in one step: 255,0, 45,255, 0,45.
  const Table table = MakeTable(Table::FORMAT_LNOTAB_UNSIGNED, "06012c05ff002dff002d0b01");
  EXPECT_EQ(At(table, 5), "1-?:?-? [0,6)");
  EXPECT_EQ(At(table, 349), "7-?:?-? [50,350)");
  EXPECT_EQ(At(table, 350), "307-?:?-? [350,361)");
  EXPECT_EQ(At(table, std::numeric_limits<int32_t>::max()), "308-?:?-? [361,?)");
}

TEST(LineTableTest, ReadsTheSameStepAsSignedOrUnsigned) {
  EXPECT_EQ(At(MakeTable(Table::FORMAT_LNOTAB_UNSIGNED, "0280", 200), 2), "328-?:?-? [2,?)");
  EXPECT_EQ(At(MakeTable(Table::FORMAT_LNOTAB_SIGNED, "0280", 200), 2), "72-?:?-? [2,?)");
}

TEST(LineTableTest, StepsThatCancelOutDoNotEndARun) {
  EXPECT_EQ(At(MakeTable(Table::FORMAT_LNOTAB_SIGNED, "020500fb0401"), 0), "1-?:?-? [0,6)");
  EXPECT_EQ(At(MakeTable(Table::FORMAT_LINETABLE, "0201000504fb"), 0), "2-?:?-? [0,6)");
}

TEST(LineTableTest, BytecodeWithoutALineIsARunOfItsOwn) {
  const Table table = MakeTable(Table::FORMAT_LINETABLE, "0201028002800200");
  EXPECT_EQ(At(table, 4), "?-?:?-? [2,6)");
  EXPECT_EQ(At(table, 6), "2-?:?-? [6,8)");
  EXPECT_EQ(At(table, 8), "?-?:?-? [?,?)");
  EXPECT_EQ(At(table, -1), "?-?:?-? [?,?)");
}

TEST(LineTableTest, ReadsEachFormOfLocation) {
  const Table table =
      MakeTable(Table::FORMAT_LOCATIONS, "f0030101018935e0047fe803f8f0420102410400");
  EXPECT_EQ(At(table, 0), "0-1:0-0 [0,6)");
  EXPECT_EQ(At(table, 5), "0-0:11-16 [0,6)");
  EXPECT_EQ(At(table, 6), "2-2:4-127 [6,8)");
  EXPECT_EQ(At(table, 8), "1-1:?-? [8,10)");
  EXPECT_EQ(At(table, 10), "?-?:?-? [10,12)");
  EXPECT_EQ(At(table, 12), "34-36:256-? [12,14)");
}

TEST(LineTableTest, TakesColumnsFromTheDraftsTable) {
  Table table = MakeTable(Table::FORMAT_LINETABLE, "0801");
  table.set_draft_columns(absl::HexStringToBytes("01ff05000007"));
  EXPECT_EQ(At(table, 1), "2-2:0-254 [0,8)");
  EXPECT_EQ(At(table, 2), "2-2:4-? [0,8)");
  EXPECT_EQ(At(table, 4), "2-?:?-? [0,8)");
  EXPECT_EQ(At(table, 6), "2-?:?-? [0,8)");
  table.mutable_draft_columns()->pop_back();
  EXPECT_THAT(At(table, 0), HasSubstr("column table is damaged at byte 4"));
}

TEST(LineTableTest, TakesPositionsThatTheSenderDecoded) {
  Table table = MakeTable(Table::FORMAT_POSITIONS, "");
  for (const int n : {3, 4, 0, 9, 3, 3, -1, -1, -1, -1, -1, -1}) table.add_positions(n);
  EXPECT_EQ(At(table, 0), "3-4:0-9 [0,4)");
  EXPECT_EQ(At(table, 2), "3-3:?-? [0,4)");
  EXPECT_EQ(At(table, 4), "?-?:?-? [4,6)");
  table.add_positions(1);
  EXPECT_THAT(At(table, 0), HasSubstr("13 numbers"));
}

TEST(LineTableTest, NamesTheByteWhereATableIsDamaged) {
  constexpr int kLast = std::numeric_limits<int32_t>::max();
  const struct {
    Table table;
    const char* cause;
  } cases[] = {
      {MakeTable(Table::FORMAT_LNOTAB_SIGNED, "020102"), "byte 2: its last pair is cut short"},
      {MakeTable(Table::FORMAT_LINETABLE, "02000201", kLast), "byte 2: a line, column or offset"},
      {MakeTable(Table::FORMAT_LOCATIONS, "f800"), "byte 1: no entry starts here"},
      {MakeTable(Table::FORMAT_LOCATIONS, "d001"), "byte 2: an entry is cut short"},
      {MakeTable(Table::FORMAT_LOCATIONS, "d001f8"), "byte 2: an entry is cut short"},
      {MakeTable(Table::FORMAT_LOCATIONS, "e87f7f7f7f7f7f7f00"), "does not fit in 32 bits"},
      {MakeTable(Table::FORMAT_LOCATIONS, "f000010101", kLast), "does not fit in 32 bits"},
      {MakeTable(Table::FORMAT_UNSPECIFIED, ""), "format 0 is not known"},
  };
  for (const auto& [table, cause] : cases) {
    EXPECT_THAT(At(table, 0), ::testing::AllOf(HasSubstr("INVALID_ARGUMENT"), HasSubstr(cause)));
  }
}

TEST(LineTableTest, AnyBytesGiveAnErrorOrARunAroundTheOffset) {
  std::mt19937 random(1);  // NOLINT(bugprone-random-generator-seed): a failure must repeat.
  int located = 0;
  for (int round = 0; round < 50'000; ++round) {
    Table table = MakeTable(static_cast<Table::Format>(1 + round % 4), "", random() % 1000);
    for (size_t size = random() % 12; size > 0; --size) table.mutable_table()->push_back(random());
    const absl::StatusOr<DecodedLineTable> decoded = DecodedLineTable::Decode(table);
    if (!decoded.ok()) continue;
    const int offset = random() % 40;
    const v1::Position position = decoded->Locate(offset);
    located += position.has_start() ? 1 : 0;
    ASSERT_LE(position.start(), offset);
    ASSERT_TRUE(!position.has_end() || offset < position.end());
  }
  EXPECT_GT(located, 10'000);
}

TEST(LocateTest, RefusesANegativeOffset) {
  v1::LocateRequest request;
  *request.mutable_table() = MakeTable(Table::FORMAT_LINETABLE, "0201");
  request.add_offsets(0);
  EXPECT_EQ(Locate(request)->positions(0).line(), 2);
  request.add_offsets(-2);
  EXPECT_THAT(Locate(request).status().ToString(), HasSubstr("offset -2 is negative"));
}

}  // namespace
}  // namespace treefall
