#include "daemon/service/limits/quotas.h"

#include <gtest/gtest.h>

#include "daemon/service/limits/errors.h"

namespace treefall {
namespace {

PatternRecord PatternOfIssue(uint64_t issue, ContentId id = 7) {
  return {.id = id, .issues = {{.id = issue, .leaves = {0}}}};
}

class QuotasTest : public testing::Test {
 protected:
  QuotasTest() { Agent().Admit(PatternOfIssue(1), false); }

  QuotaCheck Agent(double now = 0) { return quotas_.Start("shop", /*can_resend=*/true, now); }
  QuotaCheck Sdk() { return quotas_.Start("shop", /*can_resend=*/false, 0); }

  Quotas quotas_{{{"", {1, 86'400}}}};
};

TEST_F(QuotasTest, AFailureIsRareAgainAfterAnHourOrIfItWasNotStored) {
  EXPECT_FALSE(Agent(1700).Admit(PatternOfIssue(1), false));
  QuotaCheck check = Agent(5400);
  check.OnFailure(check.Admit(PatternOfIssue(1), false).value());
  EXPECT_TRUE(check.Admit(PatternOfIssue(1), false));
  EXPECT_FALSE(check.Admit(PatternOfIssue(1), false));
}

TEST_F(QuotasTest, ReportsWithRepeatsCannotEvadeTheQuotaOrBlockANewFailure) {
  QuotaCheck check = Agent();
  for (int i = 0; i < 100; ++i) check.Admit(PatternOfIssue(1), true);
  EXPECT_EQ(check.refused(), 90);
  EXPECT_EQ(RetrySecondsOf(check.Error()), 5);
  EXPECT_TRUE(check.Admit(PatternOfIssue(2), false));
  EXPECT_TRUE(Agent(5).Admit(PatternOfIssue(1), true));
}

TEST_F(QuotasTest, ARepeatOnAnotherPathIsCountedUnderThePatternThatWasKept) {
  QuotaCheck check = Sdk();
  const QuotaCheck::Permit permit = check.Admit(PatternOfIssue(1, 8), false).value();
  EXPECT_EQ(permit.counted_under, 7);
  check.OnKept(permit);
  EXPECT_EQ(check.Admit(PatternOfIssue(1, 9), false).value().counted_under, 8);
}

TEST_F(QuotasTest, WorkOverTheQuotaIsBoundedForEachKindOfSender) {
  for (QuotaCheck check : {Agent(), Sdk()}) {
    for (int i = 0; i < 30'000; ++i) check.MayAnalyse();
    EXPECT_NEAR(check.refused(), 20'000, 20);
  }
  EXPECT_TRUE(Agent().MayAnalyse());
  EXPECT_FALSE(Sdk().MayAnalyse());
}

}  // namespace
}  // namespace treefall
