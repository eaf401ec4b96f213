// The tests that every Store must pass. An implementation runs them with
//   INSTANTIATE_TEST_SUITE_P(Name, StoreContract, testing::Values(OpenIt));
#pragma once

#include <gtest/gtest.h>

#include <filesystem>
#include <memory>

#include "storage/model/time_ranges.h"
#include "storage/store.h"
#include "tests/storage/sample_records.h"
#include "tests/storage/scratch.h"

namespace treefall {

inline constexpr int64_t kMinute = 60 * kSecondNanos;

// Opens the store for a test's folder. The first call creates it, and later calls reopen it.
using StoreOpener = absl::StatusOr<std::unique_ptr<Store>> (*)(const std::filesystem::path& folder);

class StoreContract : public testing::TestWithParam<StoreOpener> {
 protected:
  void SetUp() override { Reopen(); }

  void Reopen() {
    store_.reset();
    store_ = Must(GetParam()(folder_.path()));
  }

  std::vector<Store::Added> Add(const std::vector<Sample>& samples,
                                const std::string& project = "default") {
    return Must(store_->Add(BatchOf(samples, project)));
  }

  v1::ListIssuesResponse Issues(const std::string& project = "", const Paging& paging = {1000}) {
    return Must(store_->ListIssues({project}, v1::ListIssuesRequest::ORDER_LAST_SEEN, paging, 0));
  }

  v1::GetIssueResponse Details(uint64_t issue) {
    return Must(store_->GetIssue(IssueNamed(issue), 0));
  }

  // Returns the Sample::number of each listed report, from all pages.
  std::vector<int> Listed(const Selection& selection = {}, Paging paging = {1000});

  ScratchFolder folder_;
  std::unique_ptr<Store> store_;
};

}  // namespace treefall
