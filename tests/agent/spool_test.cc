#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <sys/stat.h>

#include <atomic>
#include <thread>

#include "agent/spool/control.h"
#include "agent/spool/paths.h"
#include "agent/spool/segment.h"
#include "tests/agent/scratch_folder.h"

namespace treefall::spool {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::Not;

bool Append(SegmentWriter& writer, std::string_view payload) {
  const Record record{RecordKind::kReport, payload};
  return writer.Append({&record, 1});
}

std::vector<std::string> PayloadsOf(const SegmentReader& reader) {
  std::vector<std::string> payloads;
  for (uint64_t at = reader.delivered(); const auto found = reader.Next(at, reader.end());) {
    payloads.emplace_back(found->record.payload);
    at = found->end;
  }
  return payloads;
}

class SegmentTest : public ::testing::Test {
 protected:
  std::vector<std::string> Read() const { return PayloadsOf(SegmentReader::Open(path).value()); }

  ScratchFolder folder;
  SegmentWriter writer = SegmentWriter::Create(folder.path(), 4096).value();
  const std::string path = SegmentsOf(folder.path()).at(0);
};

TEST_F(SegmentTest, ReadsBackWhatWasAppended) {
  ASSERT_TRUE(Append(writer, "one") && Append(writer, "") && Append(writer, {"a\0b", 3}));
  EXPECT_THAT(Read(), ElementsAre("one", "", std::string("a\0b", 3)));
}

TEST_F(SegmentTest, TakesExactlyWhatFits) {
  const size_t capacity = 4096 - sizeof(SegmentHeader) - sizeof(RecordHeader);
  EXPECT_FALSE(Append(writer, std::string(capacity + 1, 'x')));
  EXPECT_TRUE(Append(writer, std::string(capacity, 'x')));
  EXPECT_FALSE(Append(writer, ""));
}

TEST_F(SegmentTest, DamageToAnyByteOfARecordCostsOnlyThatRecord) {
  ASSERT_TRUE(Append(writer, "before"));
  const uint64_t start = writer.end();
  ASSERT_TRUE(Append(writer, "damaged"));
  const uint64_t end = writer.end();
  ASSERT_TRUE(Append(writer, "after"));
  const std::string intact = ContentsOf(path);
  for (uint64_t at = start; at < end; ++at) {
    Overwrite(path, at, std::string(1, static_cast<char>(intact[at] ^ 0x41)));
    EXPECT_THAT(Read(), ElementsAre("before", "after")) << "at " << at;
    Overwrite(path, 0, intact);
  }
}

TEST_F(SegmentTest, IgnoresARecordQuotedInsideADamagedOne) {
  ASSERT_TRUE(Append(writer, "real"));
  const uint64_t start = writer.end();
  ASSERT_TRUE(Append(writer, ContentsOf(path).substr(0, start)));
  Overwrite(path, start, "XXXX");
  EXPECT_THAT(Read(), ElementsAre("real"));
}

TEST_F(SegmentTest, ADamagedHeaderLosesNoRecord) {
  ASSERT_TRUE(Append(writer, "kept"));
  for (const char filler : {'\0', '\xff'}) {
    Overwrite(path, 0, std::string(sizeof(SegmentHeader), filler));
    EXPECT_THAT(Read(), ElementsAre("kept"));
  }
}

TEST_F(SegmentTest, ATruncatedFileKeepsItsCompleteRecords) {
  ASSERT_TRUE(Append(writer, "whole") && Append(writer, "torn"));
  std::filesystem::resize_file(path, writer.end() - 1);
  EXPECT_THAT(Read(), ElementsAre("whole"));
}

TEST_F(SegmentTest, ANewerFormatIsRefusedUntouched) {
  Overwrite(path, 4, std::string("\2\0\0\0 a layout of the future", 27));
  const std::string before = ContentsOf(path);
  EXPECT_FALSE(SegmentReader::Open(path));
  EXPECT_EQ(errno, EPROTO);
  EXPECT_EQ(ContentsOf(path), before);
}

TEST(SealTest, EveryAppendThatSucceededIsBeforeTheEnd) {
  for (int round = 0; round < 200; ++round) {
    const ScratchFolder folder;
    SegmentWriter writer = SegmentWriter::Create(folder.path(), 1 << 18).value();
    SegmentReader reader = SegmentReader::Open(SegmentsOf(folder.path()).at(0)).value();
    std::atomic<size_t> appended = 0;
    std::thread writing([&] {
      while (Append(writer, "report")) ++appended;
    });
    while (appended == 0) std::this_thread::yield();
    reader.Seal();
    const size_t seen = PayloadsOf(reader).size();
    writing.join();
    ASSERT_EQ(seen, appended);
  }
}

TEST(SpoolPathsTest, EachServerProjectAndTokenHasItsOwnFolderWithNoTokenInItsName) {
  const auto path_of = [](const Destination& to) { return SpoolPaths("/spool", to).at(0); };
  const std::string first = path_of({"a:1", "shop", "token-one"});
  EXPECT_TRUE(first.starts_with("/spool/"));
  EXPECT_THAT(first, Not(HasSubstr("token-one")));
  EXPECT_NE(first, path_of({"b:1", "shop", "token-one"}));
  EXPECT_NE(first, path_of({"a:1", "blog", "token-one"}));
  EXPECT_NE(first, path_of({"a:1", "shop", "token-two"}));
}

TEST(SpoolPathsTest, SiblingsHaveAnotherTokenOrASubsetOfTheServers) {
  const ScratchFolder root;
  const auto make = [&](const Destination& to) {
    const std::string folder = SpoolPaths(root.path(), to).at(0);
    EXPECT_TRUE(MakePrivateFolder(folder));
    return folder;
  };
  make({"a:1", "blog", "old"});
  make({"b:1", "shop", "old"});
  const std::string old = make({"a:1", "shop", "old"});
  const Destination to{"a:1", "shop", "new"}, list{"c:1, a:1,d:1", "shop", "new"};
  const std::string folder = make(to);
  EXPECT_THAT(SiblingsOf(folder, to), ElementsAre(old));
  const std::string part = make({"d:1,a:1", "shop", "new"});
  EXPECT_THAT(SiblingsOf(make(list), list), testing::UnorderedElementsAre(old, folder, part));
  EXPECT_EQ(make(list), make({"a:1,c:1,d:1", "shop", "new"}));
}

TEST(SpoolPathsTest, RefusesALinkAndAFolderThatAnyoneCanWriteTo) {
  const ScratchFolder root;
  std::filesystem::create_directory_symlink(root.path(), root.path() + "/link");
  EXPECT_FALSE(MakePrivateFolder(root.path() + "/link"));
  ASSERT_TRUE(MakePrivateFolder(root.path() + "/a/b"));
  chmod((root.path() + "/a/b").c_str(), 0777);
  EXPECT_FALSE(MakePrivateFolder(root.path() + "/a/b"));
}

TEST(ControlTest, OneCourierHoldsTheLockAtATime) {
  const ScratchFolder folder;
  const Control control = Control::Open(folder.path()).value();
  EXPECT_FALSE(control.HasCourier());
  {
    const ScopedFd lock = control.LockAsCourier();
    ASSERT_TRUE(lock);
    EXPECT_TRUE(control.HasCourier());
    EXPECT_FALSE(control.LockAsCourier());
  }
  EXPECT_FALSE(control.HasCourier());
}

TEST(ControlTest, ARecreatedSpoolIsADifferentSpool) {
  const ScratchFolder folder;
  const Control first = Control::Open(folder.path()).value();
  EXPECT_FALSE(first.IsDeleted());
  std::filesystem::remove(folder.path() + "/control");
  const Control second = Control::Open(folder.path()).value();
  EXPECT_TRUE(first.IsDeleted());
  EXPECT_NE(first->counter, second->counter);
}

}  // namespace
}  // namespace treefall::spool
