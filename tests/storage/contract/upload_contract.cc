// The Store contract for uploads, and for reports that reprocessing moves to other issues.
#include <gmock/gmock.h>

#include "tests/storage/store_contract.h"

namespace treefall {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;
using Issue = v1::Issue;

v1::UploadRequest FileOf(const std::string& release, const std::string& path, char chunk) {
  v1::UploadRequest request;
  request.set_release(release);
  request.add_files()->set_path(path);
  request.mutable_files(0)->add_chunks(std::string(16, chunk));
  return request;
}

// Returns the pattern of `sample` after reprocessing: on another line, and in `issue`.
PatternRecord Reprocessed(Sample sample, uint64_t issue, int64_t uploads = 1) {
  const ContentId id = RecordOf(sample).pattern->id;
  sample.issues = {issue};
  sample.stacks = {{1, 40}};
  PatternRecord pattern = *RecordOf(sample).pattern;
  pattern.id = id;
  pattern.uploads = uploads;
  return pattern;
}

TEST_P(StoreContract, AnUploadReplacesItsPathInItsOwnReleaseAndProject) {
  EXPECT_EQ(Must(store_->UploadsVersion("default", "1")), 0);
  for (const auto& request : {FileOf("1", "a.js", 'x'), FileOf("1", "b.js", 'y'),
                              FileOf("1", "a.js", 'z'), FileOf("2", "a.js", 'w')}) {
    ASSERT_EQ(store_->AddUploads("default", request), absl::OkStatus());
  }
  Reopen();
  const ReleaseUploads uploads = Must(store_->GetUploads("default", "1"));
  std::vector<std::string> files;
  files.reserve(uploads.files.size());
  for (const v1::UploadedFile& file : uploads.files)
    files.push_back(file.path() + file.chunks(0)[0]);
  EXPECT_THAT(files, testing::UnorderedElementsAre("a.jsz", "b.jsy"));
  EXPECT_THAT(Must(store_->GetUploads("shop", "1")).files, IsEmpty());

  ASSERT_EQ(store_->AddUploads("default", FileOf("1", "a.js", 'z')), absl::OkStatus());
  EXPECT_EQ(Must(store_->UploadsVersion("default", "1")), uploads.version);
}

TEST_P(StoreContract, AReprocessedIssueKeepsItsTriageAndItsOldIdLeadsToIt) {
  const Sample sample{.number = 1, .time = 10, .issues = {0xa}, .release = "1"};
  Sample again = sample;
  again.number = 2;
  Add({sample, again, {.number = 3, .issues = {0xc}, .release = "2"}});
  Must(store_->UpdateIssues({IssueNamed(0xa)}, SetIssueStatus(Issue::STATUS_IGNORED), 20));
  ASSERT_EQ(Must(store_->OutdatedPatterns("default", "1", 1)).size(), 1);

  EXPECT_EQ(Must(store_->ReplacePatterns("default", {Reprocessed(sample, 0xb)}, 30)), 2);
  Reopen();
  EXPECT_THAT(Must(store_->OutdatedPatterns("default", "1", 1)), IsEmpty());
  const Issue issue = Details(0xa).issue();
  EXPECT_EQ(issue.id(), IssueIdText(0xb));
  EXPECT_EQ(issue.status(), Issue::STATUS_IGNORED);
  EXPECT_EQ(issue.reports(), 2);
  EXPECT_EQ(Issues().issues_size(), 2);
  const v1::Report report = Must(store_->GetReport(IssueNamed(0xb)));
  EXPECT_EQ(report.stacks(0).frames(1).line(), 40);
  EXPECT_THAT(report.issues(), ElementsAre(IssueIdText(0xb)));
}

TEST_P(StoreContract, ReprocessingJoinsTwoReleasesIssuesAndIgnoresOlderUploads) {
  const Sample first{.number = 1, .issues = {0xa}, .release = "1"};
  const Sample second{.number = 2, .issues = {0xb}, .release = "2"};
  Add({first, second});
  Must(store_->ReplacePatterns("default", {Reprocessed(first, 0xc, 2), Reprocessed(second, 0xc, 2)},
                               30));
  EXPECT_EQ(Must(store_->ReplacePatterns("default", {Reprocessed(first, 0xd, 1)}, 40)), 0);
  ASSERT_EQ(Issues().issues_size(), 1);
  EXPECT_EQ(Details(0xb).issue().id(), IssueIdText(0xc));
  EXPECT_EQ(Details(0xa).issue().reports(), 2);
}

}  // namespace
}  // namespace treefall
