#include "storage/model/release_order.h"

#include <gtest/gtest.h>

#include <vector>

namespace treefall {
namespace {

TEST(ReleaseOrderTest, VersionsRiseAsTheirSchemesSay) {
  const std::vector<std::vector<const char*>> kRising = {
      {"1.4.dev2", "1.4a1", "1.4b2", "1.4rc1", "1.4rc10", "v1.4", "1.4.post1", "1.4.1", "1.10"},
      {"1.0.0-alpha", "1.0.0-alpha.1", "1.0.0-beta.2", "1.0.0-beta.11", "1.0.0-rc.1", "1.0.0"},
      {"shop2@1.9.0+99", "shop2@1.10.0+7", "shop2@2.0.0-3f9a12c"},
      {"9", "41", "100", "99999999999999999999999"},
      {"build-9", "build-41"},
      {"r9", "r41"},
      {"20260930", "20261218"},
      {"2026-09-30", "2026-12-18", "2027-01-01"},
  };
  for (const auto& names : kRising) {
    for (size_t i = 0; i < names.size(); ++i) {
      for (size_t j = 0; j < names.size(); ++j) {
        EXPECT_EQ(CompareReleases(names[i], names[j]), i <=> j) << names[i] << " " << names[j];
      }
    }
  }
  EXPECT_EQ(CompareReleases("1.4.0+a", "V1.4"), std::strong_ordering::equal);
}

TEST(ReleaseOrderTest, OtherNamesHaveNoOrder) {
  const std::pair<const char*, const char*> kPairs[] = {
      {"3f9a12c", "4e01b77"}, {"a123456", "a654321"},
      {"9034412", "1200457"}, {"main-3f9a12c", "main-4e01b77"},
      {"shop@1", "mail@2"},   {"1.4-3f9a12c", "1.4-a01b777"},
      {"blue", "green"},      {"", "1"},
      {"1f", "2e"},
  };
  for (const auto& [a, b] : kPairs) EXPECT_EQ(CompareReleases(a, b), std::nullopt) << a;
}

}  // namespace
}  // namespace treefall
