#include "daemon/service/alerts/rule_state.h"

#include <gmock/gmock.h>

namespace treefall::alerts {
namespace {

constexpr int64_t kSecondNanos = 1'000'000'000;

// Simulates an hour, and returns the number of notices in each message. The state is serialized and
// parsed again every second.
std::vector<uint64_t> MessageSizes(int (*notices_at)(int second)) {
  const Rule rule;
  Notice notice;
  notice.set_event("new");
  RuleState state;
  std::vector<uint64_t> sizes;
  for (int second = 0; second < 3600; ++second) {
    const int64_t now = (1'000'000 + second) * kSecondNanos;
    for (int i = notices_at(second); i > 0; --i) QueueNotice(rule, notice, now, state);
    FlushNotices(rule, now, state);
    EXPECT_TRUE(state.ParseFromString(state.SerializeAsString()));
    for (const Message& message : state.outbox()) sizes.push_back(CountNotices(message));
    state.clear_outbox();
  }
  return sizes;
}

TEST(Throttle, SendsInfrequentNoticesOneByOne) {
  EXPECT_EQ(MessageSizes([](int second) { return second % 100 == 0 ? 1 : 0; }),
            std::vector<uint64_t>(36, 1));
}

TEST(Throttle, SummarisesABurstOncePerWindowAndLosesNothing) {
  EXPECT_THAT(MessageSizes([](int second) { return second < 5 ? 100 : 0; }),
              testing::ElementsAre(500));
  EXPECT_THAT(MessageSizes([](int second) { return second < 500 ? 1 : 0; }),
              testing::ElementsAre(11, 300, 189));
}

TEST(AlertState, IsReadFromTheJsonOfEarlierVersions) {
  const RuleState state = StateFromJson(R"({"cursor":"7","last_held":1800000000000000001,
    "held":{"counts":{"spike":2},"made_unix_nanos":4},"sent_alone":[5],"summed_up":6,
    "outbox":[{"id":"m","is_summary":true,"notices":[{"event":"new","project":"p","issue":"i",
      "type":"t","message":"é","place":"x.py","reports":3,"issue_json":"{}"}]}],
    "waiting":[{"is_new":true,"issue":"w","project":"q"}],"quiet_until":{"i":8}})");
  EXPECT_EQ(state.ShortDebugString(),
            R"(cursor: "7" held { made_unix_nanos: 4 counts { key: "spike" value: 2 } } )"
            R"(last_held_unix_nanos: 1800000000000000001 sent_alone_unix_nanos: 5 )"
            R"(summed_up_unix_nanos: 6 outbox { id: "m" is_summary: true notices { event: "new" )"
            R"(project: "p" issue: "i" type: "t" message: "\303\251" place: "x.py" reports: 3 )"
            R"(issue_json: "{}" } } waiting { is_new: true project: "q" issue: "w" } )"
            R"(quiet_until { key: "i" value: 8 })");
  EXPECT_EQ(StateFromJson("{damaged").cursor(), "");
}

}  // namespace
}  // namespace treefall::alerts
