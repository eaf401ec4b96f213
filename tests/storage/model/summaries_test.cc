#include <gmock/gmock.h>

#include "storage/model/summaries.h"

namespace treefall {
namespace {

using testing::ElementsAre;
using testing::Pair;

TEST(IssueSummaryTest, AddsUpPatternsAndShowsTheNewestReportsFirstLeaf) {
  IssueSummary summary;
  summary.AddPattern("2.0", "", {2, {20, 30}, 8}, {"KeyError", "new.py"});
  summary.AddShape("a", {2, {30, 30}, 8, "newest"}, /*is_of_first_leaf=*/true);
  summary.AddShape("a", {2, {30, 30}, 9, "other leaf"}, /*is_of_first_leaf=*/false);
  summary.AddPattern("1.0", "", {1, {10, 30}, 7}, {"KeyError", "old.py"});
  summary.AddShape("b", {1, {30, 30}, 7, "older"}, /*is_of_first_leaf=*/true);
  const v1::Issue issue = summary.ToIssue("shop", 1, "", {}, /*max_shapes=*/1).value();
  EXPECT_EQ(issue.reports(), 3);
  EXPECT_EQ(issue.first_seen_unix_nanos(), 10);
  EXPECT_EQ(issue.file(), "new.py");
  EXPECT_EQ(issue.message(), "newest");
  ASSERT_EQ(issue.message_shapes_size(), 1);
  EXPECT_EQ(issue.message_shapes(0).reports(), 3);

  v1::GetIssueResponse response;
  summary.AddBreakdown({}, response);
  EXPECT_EQ(response.releases(0).value(), "2.0");
  EXPECT_FALSE(response.environments(0).has_value());
}

TEST(Counting, RanksByReportsAndThenByValue) {
  const ReportsByValue hosts = {{"", 9}, {"d", 1}, {"c", 1}, {"b", 2}, {"a", 1}};
  EXPECT_THAT(TopValues(hosts, 3), ElementsAre(Pair("", 9), Pair("b", 2), Pair("a", 1)));
  EXPECT_THAT(SummarizeHosts(hosts), testing::FieldsAre(4, ElementsAre("b", "a", "c")));
}

TEST(Counting, AReportCountsOnceUnderEachOfItsValues) {
  v1::Report outline;
  for (const char* type : {"A", "A", "B"}) outline.add_exceptions()->set_type(type);
  PatternIssues issues;
  issues.Add(1, {}, std::vector<uint32_t>{0, 1, 2});
  FacetCounts counts;
  const FacetSubject pattern{"shop", "", "", v1::LEVEL_ERROR, issues, outline};
  ASSERT_TRUE(counts.AddPattern({Facet::Kind::kType}, pattern, 5).ok());
  EXPECT_EQ(counts.by_value, (ReportsByValue{{"A", 5}, {"B", 5}}));
  EXPECT_EQ(counts.reports, 5);
  issues.Add(1, {}, std::vector<uint32_t>{3});
  EXPECT_TRUE(absl::IsDataLoss(counts.AddPattern({Facet::Kind::kType}, pattern, 5)));
}

}  // namespace
}  // namespace treefall
