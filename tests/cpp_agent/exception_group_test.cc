#include <gmock/gmock.h>
#include <treefall/treefall.h>

#include <stdexcept>
#include <thread>

namespace treefall {
namespace {

using testing::ElementsAre;

struct Tracked : std::runtime_error {
  Tracked(const char* what, std::shared_ptr<int> token)
      : std::runtime_error(what), kept(std::move(token)) {}
  std::shared_ptr<int> kept;
};

template <typename Error>
std::exception_ptr Thrown(const Error& error) {
  try {
    throw error;  // NOLINT(bugprone-*): a group takes whatever can be thrown.
  } catch (...) {
    return std::current_exception();
  }
}

// Lists the member's tasks and the frames that AddFrame added, outermost first.
std::vector<std::string> Steps(const Member& member) {
  std::vector<std::string> steps;
  for (const Frame& frame : member.Traceback()) {
    if (frame.task) steps.push_back("task " + *frame.task);
    if (frame.address == 0) steps.push_back(frame.function);
  }
  return steps;
}

ExceptionGroup Nested() {
  ExceptionGroup inner("inner", {Thrown(std::range_error("b")), Thrown(std::logic_error("c"))});
  inner.AddFrame("worker");
  ExceptionGroup outer("outer", {{Thrown(std::logic_error("a")), "one"}, {Thrown(inner), "two"}});
  outer.AddFrame("pool");
  outer.AddCrossing("queue");
  outer.AddFrame("server");
  return outer;
}

std::string LeafMessages(const std::optional<ExceptionGroup>& group) {
  std::string messages;
  for (const Member& leaf : group->Leaves()) messages += leaf.As<std::exception>()->what();
  return messages;
}

TEST(ExceptionGroupTest, AMemberHasItsWholeTracebackHoweverItIsTakenOut) {
  const ExceptionGroup group = Nested();
  const auto expected = ElementsAre("server", "task queue", "pool", "task two", "worker");
  EXPECT_THAT(Steps(group.Leaves()[1]), expected);
  EXPECT_THAT(Steps(*(*++group.begin()).Group()->begin()), expected);
  EXPECT_THAT(Steps(group.Subgroup<std::range_error>()->Leaves()[0]), expected);
  EXPECT_THAT(Steps(*group.begin()), ElementsAre("server", "task queue", "pool", "task one"));
  EXPECT_NE(group.Leaves()[1].Traceback().back().address, 0);
}

TEST(ExceptionGroupTest, SplitKeepsTheShapeAndChangesNothing) {
  const ExceptionGroup group = Nested();
  const auto [logic, rest] = group.Split<std::logic_error>();
  EXPECT_EQ(LeafMessages(logic), "ac");
  EXPECT_EQ(LeafMessages(rest), "b");
  EXPECT_STREQ(rest->what(), "outer (1 sub-exception)");
  EXPECT_EQ((*rest->begin()).Group()->message(), "inner");
  EXPECT_EQ(LeafMessages(group), "abc");
  EXPECT_FALSE(group.Subgroup<int>());
  EXPECT_FALSE(group.Split<std::exception>().second);
}

TEST(ExceptionGroupTest, FramesAddedToACopyDoNotAppearInOthers) {
  ExceptionGroup group("g", {Thrown(1)});
  group.AddFrame("shared");
  const Member before = *group.begin();
  std::vector<std::jthread> threads;
  for (const char* name : {"left", "middle", "right"}) {
    threads.emplace_back([copy = group, name]() mutable {
      copy.AddFrame(name);
      copy.AddFrame("top");
      EXPECT_THAT(Steps(*copy.begin()), ElementsAre("top", name, "shared"));
    });
  }
  threads.clear();
  EXPECT_THAT(Steps(before), ElementsAre("shared"));
  EXPECT_THAT(Steps(*group.begin()), ElementsAre("shared"));
}

TEST(ExceptionGroupTest, AMemberKeepsNoOtherAlive) {
  const auto first = std::make_shared<int>(), second = std::make_shared<int>();
  const auto make = [&] {
    const ExceptionGroup inner("inner",
                               {Thrown(Tracked("1", first)), Thrown(Tracked("2", second))});
    return ExceptionGroup("outer", {Thrown(inner), Thrown(Tracked("2", second))});
  };
  const Member leaf = make().Leaves().front();
  const auto part =
      make().Subgroup([&](const Member& each) { return each.As<Tracked>()->kept == first; });
  EXPECT_EQ(first.use_count(), 3);
  EXPECT_EQ(second.use_count(), 1);
}

TEST(ExceptionGroupTest, AMillionFramesAreFreedWithoutRecursion) {
  ExceptionGroup group("g", {Thrown(1)});
  for (int i = 0; i < 1'000'000; ++i) group.AddFrame("", "");
  EXPECT_GT((*group.begin()).Traceback().size(), 1'000'000);
}

TEST(ExceptionGroupTest, RejectsEmptyAndNullMembers) {
  // NOLINTNEXTLINE(bugprone-throw-keyword-missing)
  EXPECT_THROW(ExceptionGroup("g", {}), std::invalid_argument);
  // NOLINTNEXTLINE(bugprone-throw-keyword-missing)
  EXPECT_THROW(ExceptionGroup("g", {std::exception_ptr()}), std::invalid_argument);
}

TEST(JoinAllTest, GivesEveryValueOrEveryFailure) {
  const auto halves = [](const std::vector<int>& numbers) {
    std::vector<std::future<int>> futures(numbers.size());
    std::ranges::transform(numbers, futures.begin(), [](int n) {
      return std::async([n] { return n % 2 == 0 ? n / 2 : throw std::domain_error("odd"); });
    });
    return JoinAll(futures);
  };
  EXPECT_THAT(halves({2, 8}), ElementsAre(1, 4));
  try {
    halves({1, 2, 3});
    FAIL();
  } catch (const ExceptionGroup& group) {
    ASSERT_EQ(group.size(), 2);
    EXPECT_EQ(group.Leaves()[1].task(), "2");
  }
}

}  // namespace
}  // namespace treefall
