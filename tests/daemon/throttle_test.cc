#include "daemon/service/alerts/throttle.h"

#include <gmock/gmock.h>

namespace treefall::alerts {
namespace {

constexpr int64_t kSecondNanos = 1'000'000'000;

// The size of each message that an hour brings. The state is stored and read again each second.
std::vector<uint64_t> Sent(int (*notices_at)(int second)) {
  const Rule rule;
  RuleState state;
  std::vector<uint64_t> sizes;
  for (int second = 0; second < 3600; ++second) {
    const int64_t now = (1'000'000 + second) * kSecondNanos;
    for (int i = notices_at(second); i > 0; --i) Hold(rule, {.event = "new"}, now, state);
    Release(rule, now, state);
    state = Decode(Encode(state));
    for (const Message& message : std::exchange(state.outbox, {})) sizes.push_back(message.total());
  }
  return sizes;
}

TEST(Throttle, SendsATrickleOneByOne) {
  EXPECT_EQ(Sent([](int second) { return second % 100 == 0 ? 1 : 0; }),
            std::vector<uint64_t>(36, 1));
}

TEST(Throttle, SumsUpAStormOnceInAWindowAndLosesNothing) {
  EXPECT_THAT(Sent([](int second) { return second < 5 ? 100 : 0; }), testing::ElementsAre(500));
  EXPECT_THAT(Sent([](int second) { return second < 500 ? 1 : 0; }),
              testing::ElementsAre(11, 300, 189));
}

}  // namespace
}  // namespace treefall::alerts
