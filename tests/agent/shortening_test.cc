#include "agent/channel/shortening.h"

#include <gtest/gtest.h>

#include "analysis/diagnosis/wait_graph.h"
#include "analysis/graph/validate.h"
#include "tests/analysis/graph/messages.h"

namespace treefall {
namespace {

TEST(RemoveBulkiestPartTest, LeavesNoReferenceToAThreadOrTaskThatItRemoved) {
  for (const bool are_tasks_bulkier : {false, true}) {
    auto request = FromText<v1::IngestRequest>(R"(batches { reports {
        id: "0123456789abcdef" exceptions { stand_in: true }
        stacks { frames {} } stacks { frames {} }
        threads { id: 1 crashed: true stack: 0 waits_for { owner_task: 0 } } threads { id: 2 }
        tasks { stack: 1 locals {} waits_for { owner_thread: 2 } } } })");
    v1::Report& sent = *request.mutable_batches(0)->mutable_reports(0);
    (are_tasks_bulkier ? sent.mutable_tasks(0)->mutable_name()
                       : sent.mutable_threads(1)->mutable_name())
        ->resize(1000);
    while (RemoveBulkiestPart(request, true)) {
      const v1::Report& report = request.batches(0).reports(0);
      ASSERT_EQ(ValidateReport(report, {}, {}), absl::OkStatus());
      const WaitGraph graph(report);
      for (const WaitNode& node : graph.nodes())
        EXPECT_EQ(node.owner.has_value(), node.wait->owner_case() != v1::Wait::OWNER_NOT_SET);
    }
    EXPECT_EQ(request.batches(0).reports(0).tasks_size(), 0);
  }
}

}  // namespace
}  // namespace treefall
