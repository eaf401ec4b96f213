// What SQLite alone can write: rows of 200 bytes with two indexes, 1,000 a commit, each commit
// synced. One index is on a time that rises, and one on one of 2,000 issues. Prints rows a second.
//
//   bare_sqlite FILE
#include <sqlite3.h>

#include <chrono>
#include <cmath>
#include <cstdio>
#include <random>
#include <string>

int main(int argc, char** argv) {
  constexpr int kCommits = 300, kRowsInCommit = 1000, kIssues = 2000;
  sqlite3* database = nullptr;
  if (argc != 2 || sqlite3_open(argv[1], &database) != SQLITE_OK) return 2;
  const auto run = [&](const char* sql) {
    return sqlite3_exec(database, sql, nullptr, nullptr, nullptr) == SQLITE_OK;
  };
  bool is_fine =
      run("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -32768;"
          "CREATE TABLE rows (time INTEGER, issue INTEGER, body BLOB);"
          "CREATE INDEX by_time ON rows (time); CREATE INDEX by_issue ON rows (issue)");
  sqlite3_stmt* insert = nullptr;
  sqlite3_prepare_v2(database, "INSERT INTO rows VALUES (?, ?, ?)", -1, &insert, nullptr);

  const std::string body(200 - 2 * sizeof(int64_t), 'x');
  std::minstd_rand random;  // NOLINT(bugprone-random-generator-seed): each run is the same.
  std::uniform_real_distribution<double> share;
  const auto start = std::chrono::steady_clock::now();
  for (int commit = 0; is_fine && commit < kCommits; ++commit) {
    is_fine = run("BEGIN");
    for (int row = 0; is_fine && row < kRowsInCommit; ++row) {
      sqlite3_bind_int64(insert, 1, std::chrono::system_clock::now().time_since_epoch().count());
      sqlite3_bind_int(insert, 2, static_cast<int>(std::pow(kIssues, share(random))));
      sqlite3_bind_blob64(insert, 3, body.data(), body.size(), SQLITE_STATIC);
      is_fine = sqlite3_step(insert) == SQLITE_DONE && sqlite3_reset(insert) == SQLITE_OK;
    }
    is_fine = is_fine && run("COMMIT");
  }
  const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
  std::printf("%.0f\n", kCommits * kRowsInCommit / taken.count());
  sqlite3_finalize(insert);
  sqlite3_close(database);
  return is_fine ? 0 : 1;
}
