// Measures how many rows per second plain SQLite can write, as a baseline for the daemon. Rows have
// 200 bytes, and each commit holds 1,000 rows and is synced. One index is on an increasing
// timestamp, and another is on an issue number from 1 to 2,000.
//
//   bare_sqlite FILE
#include <sqlite3.h>

#include <chrono>
#include <cmath>
#include <cstdio>
#include <random>
#include <string>

int main(int argc, char** argv) {
  constexpr int kCommits = 300, kRowsPerCommit = 1000, kIssues = 2000;
  sqlite3* database = nullptr;
  if (argc != 2 || sqlite3_open(argv[1], &database) != SQLITE_OK) return 2;
  const auto run = [&](const char* sql) {
    return sqlite3_exec(database, sql, nullptr, nullptr, nullptr) == SQLITE_OK;
  };
  bool ok =
      run("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -32768;"
          "CREATE TABLE rows (time INTEGER, issue INTEGER, body BLOB);"
          "CREATE INDEX by_time ON rows (time); CREATE INDEX by_issue ON rows (issue)");
  sqlite3_stmt* insert = nullptr;
  sqlite3_prepare_v2(database, "INSERT INTO rows VALUES (?, ?, ?)", -1, &insert, nullptr);

  const std::string body(200 - 2 * sizeof(int64_t), 'x');
  std::minstd_rand random;  // NOLINT(bugprone-random-generator-seed): runs must be repeatable.
  std::uniform_real_distribution<double> uniform;
  const auto start = std::chrono::steady_clock::now();
  for (int commit = 0; ok && commit < kCommits; ++commit) {
    ok = run("BEGIN");
    for (int row = 0; ok && row < kRowsPerCommit; ++row) {
      sqlite3_bind_int64(insert, 1, std::chrono::system_clock::now().time_since_epoch().count());
      sqlite3_bind_int(insert, 2, static_cast<int>(std::pow(kIssues, uniform(random))));
      sqlite3_bind_blob64(insert, 3, body.data(), body.size(), SQLITE_STATIC);
      ok = sqlite3_step(insert) == SQLITE_DONE && sqlite3_reset(insert) == SQLITE_OK;
    }
    ok = ok && run("COMMIT");
  }
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  std::printf("%.0f\n", kCommits * kRowsPerCommit / elapsed.count());
  sqlite3_finalize(insert);
  sqlite3_close(database);
  return ok ? 0 : 1;
}
