#include "ui-cli/terminal/cells.h"

#include <gtest/gtest.h>

namespace treefall::cli {
namespace {

std::string Text(const TextLine& line) {
  std::string text;
  line.Print(false, text);
  return text.substr(0, text.size() - 1);
}

std::string Spark(std::initializer_list<uint64_t> reports, int cells) {
  v1::Histogram activity;
  activity.mutable_reports()->Assign(reports.begin(), reports.end());
  return Text(Sparkline(activity, cells));
}

TEST(SparklineTest, OneReportShowsBesideAMillion) {
  EXPECT_EQ(Spark({0, 1, 500'000, 1'000'000}, 12), "▁▂▅█");
  EXPECT_EQ(Spark({0, 0}, 12), "▁▁");
  EXPECT_EQ(Spark({}, 12), "");
}

TEST(SparklineTest, SumsStepsStartingFromTheLatest) { EXPECT_EQ(Spark({7, 0, 0, 3, 4}, 3), "█▁█"); }

TEST(BarTest, IsDrawnInEighths) {
  EXPECT_EQ(Text(Bar(8, 8, 4)), "████");
  EXPECT_EQ(Text(Bar(3, 8, 4)), "█▌");
  EXPECT_EQ(Text(Bar(1, 1'000'000, 4)), "▏");
}

TEST(ShareCellTest, NeverRoundsToNoneOrAll) {
  EXPECT_EQ(Text(ShareCell(1, 1000)), "<1%");
  EXPECT_EQ(Text(ShareCell(999, 1000)), ">99%");
  EXPECT_EQ(Text(ShareCell(1000, 1000)), "100%");
}

}  // namespace
}  // namespace treefall::cli
