#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "common/status_macros.h"
#include "storage/sqlite/db/schema.h"
#include "storage/sqlite/write/database.h"
#include "tests/storage/scratch.h"

namespace treefall::sqlite {
namespace {

TEST(LogLimitTest, AQueryThatNeverEndsIsStoppedOnceTheLogIsLong) {
  const ScratchFolder folder;
  const std::filesystem::path file = folder.path() / "treefall.db";
  auto connection = OpenMigrated(file, Migrations());
  ASSERT_TRUE(connection.ok()) << connection.status();
  Database database(*std::move(connection), nullptr, {});
  const auto write = [&](Sql sql) {
    return database.Write(0, [&](Connection& writer) { return writer.Run(sql); });
  };
  ASSERT_TRUE(write("CREATE TABLE large (bytes)").ok());

  const absl::Status status = database.WithReader([&](Connection& reader) {
    TREEFALL_TRY(reader.Run("SELECT * FROM projects"));
    while (MeasureDisk(file).log < MeasureDisk(file).MaxLogBytes() / 8 * 5)
      TREEFALL_TRY(write("INSERT INTO large VALUES (zeroblob(16000000))"));
    return reader.Run(
        "WITH endless AS (SELECT 1 UNION ALL SELECT 1 FROM endless)"
        " SELECT count(*) FROM endless");
  });
  EXPECT_TRUE(absl::IsUnavailable(status));
  EXPECT_THAT(std::string(status.message()), testing::HasSubstr("write-ahead log"));
  // A checkpoint that failed is tried again after a delay.
  for (int attempt = 0; attempt < 100 && MeasureDisk(file).log > 0; ++attempt) {
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
    EXPECT_TRUE(database.CheckWritable().ok());
  }
  EXPECT_EQ(MeasureDisk(file).log, 0);
}

}  // namespace
}  // namespace treefall::sqlite
