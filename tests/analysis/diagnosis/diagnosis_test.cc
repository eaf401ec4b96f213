#include "analysis/diagnosis/diagnosis.h"

#include <gmock/gmock.h>

#include <random>

#include "analysis/diagnosis/stack_groups.h"
#include "analysis/render/json/json_format.h"
#include "analysis/render/pretty/pretty_format.h"
#include "tests/analysis/graph/messages.h"

namespace treefall {
namespace {

std::vector<std::string> DiagnosisOf(const std::string& text) {
  const auto report = FromText<v1::Report>(text);
  return Diagnose(report, WaitGraph(report));
}

TEST(DiagnoseTest, SaysOnlyWhatIsCertain) {
  const struct {
    const char* report;
    std::vector<std::string> sentences;
  } cases[] = {
      {R"(threads { id: 1 waits_for { kind: "pthread_join" owner_thread: 2 } }
          threads { id: 2 waits_for { kind: "pthread_cond_t" address: 8 } }
          threads { id: 3 waits_for { kind: "pthread_cond_t" address: 8 } }
          tasks { awaits: 1 } tasks { waits_for { kind: "asyncio.Event" } })",
       {}},
      {R"(threads { id: 1 name: "a" waits_for { kind: "GIL" owner_thread: 2 } }
          threads { id: 2 name: "b" waits_for { kind: "m" name: "ledger" owner_thread: 1 } })",
       {"a and b are deadlocked", "a waits for the GIL, held by b",
        "b waits for ledger (m), held by a"}},
      {R"(threads { id: 1 name: "x" waits_for { kind: "m" address: 16 owner_thread: 2 } }
          threads { id: 2 name: "x" })",
       {"thread 1 waits for m 0x10, held by thread 2"}},
      {R"(tasks { name: "a" awaits: 1 } tasks { name: "b" awaits: 0 })",
       {"a and b are deadlocked", "a waits for the end of b", "b waits for the end of a"}},
      {R"(tasks { name: "a" awaits: [2, 1] } tasks { name: "b" awaits: 0 } tasks {})",
       {"a and b wait for each other", "a waits for the end of b", "b waits for the end of a"}},
      {R"(tasks { name: "a" kind: KIND_ASYNCIO thread: 1 }
          tasks { name: "b" kind: KIND_ASYNCIO thread: 1 is_running: true }
          tasks { name: "c" kind: KIND_ASYNCIO thread: 2 })",
       {"b is running, and until it yields 1 other task cannot run"}},
      {R"(threads { id: 1 waits_for { kind: "concurrent.futures.Future" owner_thread: 2 } }
          threads { id: 2 })",
       {}},
      {R"(threads { id: 1 name: "a" stack: 0 waits_for { kind: "m" name: "x" owner_thread: 2 } }
          threads { id: 2 name: "b" stack: 1 }
          stacks { frames { function: "emit" language: "python" } frames { function: "f" native {} } }
          stacks { frames { function: "flush" native { binary: "/lib/libz.so" } }
                   frames { function: "write" native { binary: "/lib/libc.so.6" } } })",
       {"a waits in emit for x (m), held by b, which is in flush"}},
      {R"(mechanism: "hang" threads { id: 1 name: "main" crashed: true stack: 0 }
          stacks { frames { function: "poll" file: "/a/b.py" line: 3 in_app: true } frames {} })",
       {"main sent the last heartbeat, and is in poll (b.py:3)"}},
  };
  for (const auto& [report, sentences] : cases) EXPECT_EQ(DiagnosisOf(report), sentences) << report;
}

TEST(WaitGraphTest, FindsExactlyTheThreadsThatLeadBackToThemselves) {
  constexpr uint32_t kThreads = 12;
  for (int seed = 0; seed < 500; ++seed) {
    std::mt19937 random(seed);
    v1::Report report;
    for (uint32_t id = 1; id <= kThreads; ++id) {
      v1::Thread& thread = *report.add_threads();
      thread.set_id(id);
      thread.mutable_waits_for()->set_owner_thread(1 + random() % (kThreads + 2));
    }
    const WaitGraph graph(report);
    for (uint64_t id = 1; id <= kThreads; ++id) {
      bool returns = false;
      for (uint64_t at = id, steps = 0; at <= kThreads && steps < kThreads; ++steps) {
        at = report.threads(static_cast<int>(at - 1)).waits_for().owner_thread();
        returns |= at == id;
      }
      ASSERT_EQ(graph.nodes()[id - 1].is_in_cycle, returns) << seed;
    }
  }
}

TEST(GroupTasksTest, DrawsTenThousandTasksAsOneShortTree) {
  auto report = FromText<v1::Report>(R"(
      exceptions { stand_in: true type: "Snapshot" }
      stacks { frames { file: "a.py" line: 9 function: "main" in_app: true } }
      stacks { frames { file: "a.py" line: 3 function: "fetch" in_app: true } }
      tasks { name: "main" stack: 0 })");
  for (int i = 1; i <= 10'000; ++i) {
    report.mutable_tasks(0)->add_awaits(i);
    v1::Task& task = *report.add_tasks() = FromText<v1::Task>(
        "stack: 1 locals { variables { name: 'shop' value: '1' } variables { name: 'sku' } }");
    task.set_name("order-" + std::to_string(i));
    task.mutable_locals(0)->mutable_variables(1)->set_value(std::to_string(i));
    if (i != 17) *task.mutable_waits_for() = FromText<v1::Wait>("kind: 'Lock' owner_task: 17");
  }
  const std::string text = FormatPretty(report);
  EXPECT_THAT(text,
              testing::StartsWith(
                  "9,999 tasks wait on one lock, held by order-17, which is in fetch (a.py:3)"));
  EXPECT_THAT(text, testing::EndsWith(R"(
main
│ a.py:9 in main
├─ order-17
│    a.py:3 in fetch
│          • shop = 1
│          • sku  = 17
└─ 9,999 tasks: order-1, order-2, order-3 and 9,996 more
     all wait for Lock 0x0, held by order-17
     a.py:3 in fetch
           • shop = 1
           • sku  = 1 | 2 | 3 | …
)"));
}

TEST(GroupThreadsTest, DrawsAnIdleLibraryThreadBrieflyAndLast) {
  auto report = FromText<v1::Report>(R"(
      stacks {} stacks { frames { function: "serve" in_app: true } }
      threads { id: 1 stack: 0 } threads { id: 2 stack: 1 })");
  for (int i = 0; i < 30; ++i) {
    v1::Frame& frame = *report.mutable_stacks(0)->add_frames();
    frame.set_function("step" + std::to_string(i));
    frame.mutable_native()->set_binary(i < 25 ? "libjvm.so" : "libc.so.6");
  }
  EXPECT_THAT(
      FormatPretty(report),
      testing::ContainsRegex("serve.*22 library frames.*step22.*step24.*4 library frames.*step29"));
  EXPECT_THAT(FormatPretty(report, {.all_frames = true}), testing::HasSubstr("step0"));
  report.mutable_threads(0)->set_crashed(true);
  EXPECT_THAT(FormatPretty(report), testing::HasSubstr("step0"));
}

TEST(GroupThreadsTest, FoldsHundredsOfDeadlocksToo) {
  auto report = FromText<v1::Report>("stacks { frames {} }");
  for (uint64_t id = 2; id < 502; ++id) {
    v1::Thread& thread = *report.add_threads();
    thread.set_id(id);
    thread.set_stack(0);
    thread.mutable_waits_for()->set_address(id);
    thread.mutable_waits_for()->set_owner_thread(id ^ 1);
  }
  const WaitGraph graph(report);
  EXPECT_EQ(Diagnose(report, graph).back(), "and 247 more cycles");
  EXPECT_EQ(GroupThreads(graph).back().title, "488 threads");
  EXPECT_EQ(GroupThreads(graph, /*fold=*/false).size(), 500);
}

TEST(GroupTasksTest, HasEachTaskOnceWhateverTheShape) {
  constexpr int kTasks = 500;
  for (int (*awaited)(int) : {+[](int i) { return i + 1; }, +[](int i) { return i; },
                              +[](int i) { return i / 2; }, +[](int i) { return i * 7 + 3; }}) {
    for (const int stacks : {1, kTasks}) {
      auto report = FromText<v1::Report>("exceptions { stand_in: true }");
      for (int i = 0; i < kTasks; ++i) {
        if (i < stacks) report.add_stacks()->add_frames()->set_line(i);
        v1::Task& task = *report.add_tasks();
        task.set_stack(i % stacks);
        task.add_awaits(awaited(i) % kTasks);
      }
      std::vector<int> seen(kTasks);
      for (const StackGroup& group : GroupTasks(WaitGraph(report))) {
        for (const uint32_t member : group.members) ++seen[member];
      }
      EXPECT_THAT(seen, testing::Each(1));
      EXPECT_LT(std::ranges::count(FormatPretty(report), '\n'), 200);
      EXPECT_THAT(FormatJson(report), testing::HasSubstr(R"("deadlocks": [])"));
    }
  }
}

}  // namespace
}  // namespace treefall
