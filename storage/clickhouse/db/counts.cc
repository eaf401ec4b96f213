#include "storage/clickhouse/db/counts.h"

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/model/retention.h"

namespace treefall::clickhouse {
namespace {

// The SQL expressions for the columns of a count, in terms of the rows that go into it.
struct CountClauses {
  std::string cell = "toInt64(0)";
  std::string pattern = "pattern";
  std::string name = "''";
  std::string reports, first_seen, last_seen, newest, birth_time, oldest, message;
};

std::string Aggregate(By by, uint64_t batch, const CountClauses& clauses, const std::string& from) {
  const std::string last = absl::StrCat("(", clauses.last_seen, ", ", clauses.newest, ")");
  const std::string first = absl::StrCat("(", clauses.birth_time, ", ", clauses.oldest, ")");
  const bool has_ends = by == By::kTotal || by == By::kShape;
  const auto element = [&](const char* function, const std::string& pair, int index,
                           const char* none) {
    return has_ends ? absl::StrCat("tupleElement(", function, "(", pair, "), ", index, ")")
                    : Constant(none);
  };
  const bool has_cell = by != By::kTotal && by != By::kHost;
  const bool has_name = by == By::kHost || by == By::kShape;
  return absl::StrCat(
      Select({Constant(absl::StrCat("toUInt64(", batch, ")")),
              Constant(absl::StrCat("toUInt64(", static_cast<int>(by), ")")), "project",
              has_cell ? clauses.cell : Constant("toInt64(0)"), clauses.pattern,
              has_name ? clauses.name : Constant("''"), "any(deployment)",
              "toInt64(" + clauses.reports + ")", "min(" + clauses.first_seen + ")",
              "max(" + clauses.last_seen + ")", element("max", last, 2, "toUInt64(0)"),
              element("min", first, 1, "toInt64(0)"), element("min", first, 2, "toUInt64(0)"),
              by == By::kShape ? absl::StrCat("argMax(", clauses.message, ", ", last, ")")
                               : Constant("''")}),
      from, " GROUP BY c3, c5", has_cell ? ", c4" : "", has_name ? ", c6" : "");
}

}  // namespace

std::string IsBy(By by) { return absl::StrCat("kind = ", static_cast<int>(by)); }

std::string CountReports(const View& view, By by, uint64_t batch, const std::string& where) {
  CountClauses clauses{
      .cell = by == By::kHour ? "hour" : Floor("time", kMinuteNanos),
      .name = "host",
      .reports = kCountOfRows,
      .first_seen = by == By::kTotal || by == By::kHost ? kFirstTimeOfRow : "time",
      .last_seen = "time",
      .newest = "arrival",
      .birth_time = absl::StrCat("if(time < received - ", kMaxDelayNanos, ", received, time)"),
      .oldest = "arrival"};
  std::string from = view.FromCountable(where);
  if (by == By::kShape) {
    clauses.cell = "leaf";
    clauses.name = "shape";
    clauses.last_seen = absl::StrCat("if(is_first, time, toInt64(", INT64_MIN + 1, "))");
    clauses.newest = "if(is_first, arrival, toUInt64(0))";
    clauses.birth_time = "toInt64(0)";
    clauses.message = "example";
    from.insert(from.find(" WHERE "),
                " ARRAY JOIN shape_leaves AS leaf, shapes AS shape, messages AS example,"
                " are_first AS is_first");
  }
  return Aggregate(by, batch, clauses, from);
}

std::string SumCounts(const View& view, By by, uint64_t batch, const Rewrite& rewrite) {
  return Aggregate(
      by, batch,
      {"cell", rewrite.pattern, by == By::kHost ? rewrite.host : "name", "sum(reports)",
       "first_seen", "last_seen", "newest", "born", "oldest", "message"},
      view.FromCounts(AllOf({IsBy(by), rewrite.where})));
}

void AppendCount(uint64_t batch, By by, const Count& count, std::string& rows) {
  RowWriter row(rows);
  row.Number(batch).Number(static_cast<uint64_t>(by)).Number(count.project).Number(count.cell);
  row.Number(count.pattern).Text(count.name).Number(count.deployment).Number(count.reports);
  row.Number(count.seen.first).Number(count.seen.last).Number(count.newest);
  row.Number(count.first.first).Number(count.first.second).Text(count.message);
}

absl::Status VisitCounts(const View& view, By by, const std::string& scope,
                         absl::FunctionRef<void(Count&)> visit) {
  const std::string sql = Union({SumCounts(view, by, 0, {.where = scope}),
                                 CountReports(view, by, 0, AllOf({scope, view.IsUncounted()}))});
  return ReadCounts(view, sql, visit);
}

absl::Status ReadCounts(const View& view, const std::string& select,
                        absl::FunctionRef<void(Count&)> visit) {
  return view.Query(select, [&](Row& row) {
    row.Range();  // The batch and the kind.
    Count count{{}, row.Number(), row.Signed(), row.Number(), row.Text(), row.Number()};
    static_cast<ReportCount&>(count) = {row.Signed(), row.Range(), row.Number()};
    count.first = {row.Signed(), row.Number()};
    count.message = row.Text();
    visit(count);
  });
}

absl::StatusOr<Totals> TotalsOf(const View& view, const std::string& scope) {
  Totals totals;
  TREEFALL_TRY(VisitCounts(view, By::kTotal, scope, [&](Count& count) {
    const auto [total, is_new] = totals.try_emplace(count.pattern, count);
    // Keys are not cryptographic, so a sender could forge the key of another project's pattern.
    if (!is_new && total->second.project == count.project) total->second.Add(count);
  }));
  return totals;
}

}  // namespace treefall::clickhouse
