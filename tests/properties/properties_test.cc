// Property tests, using RapidCheck. Set RC_PARAMS for another seed or more runs.
#include <gtest/gtest.h>
#include <rapidcheck.h>

#include <fstream>
#include <map>
#include <set>

#include "agent/spool/paths.h"
#include "agent/spool/segment.h"
#include "daemon/service/access/access.h"
#include "daemon/service/limits/quotas.h"
#include "daemon/service/query/parser.h"
#include "storage/model/time_ranges.h"
#include "storage/sqlite/sqlite_store.h"
#include "tests/storage/sample_records.h"
#include "tests/storage/scratch.h"

namespace treefall {
namespace {

[[maybe_unused]] const int seeded = setenv("RC_PARAMS", "seed=20260101 max_success=100", 0);

int RandomBelow(int bound) {
  return *rc::gen::resize(rc::kNominalSize, rc::gen::inRange(0, bound));
}

std::string RandomJoin(const std::vector<std::string>& pieces) {
  std::string text;
  for (int count = RandomBelow(12); count >= 0; --count)
    text += pieces[RandomBelow(std::ssize(pieces))];
  return text;
}

TEST(Property, UnpackReversesPack) {
  EXPECT_TRUE(rc::check([](const std::string& piece) {
    std::string bytes;
    for (int count = RandomBelow(20); count > 0; --count) bytes += piece;
    RC_ASSERT(Must(Unpack(Pack(bytes))) == bytes);
  }));
}

TEST(Property, DamageToASpoolCostsOnlyTheRecordsThatItTouches) {
  EXPECT_TRUE(rc::check([](const std::vector<std::string>& payloads, const std::string& damage) {
    const ScratchFolder folder;
    spool::SegmentWriter writer = spool::SegmentWriter::Create(folder.path(), 1 << 16).value();
    const size_t from = sizeof(spool::SegmentHeader) + RandomBelow(2000);
    std::vector<std::string> untouched;
    for (const std::string& payload : payloads) {
      const spool::Record record{spool::RecordKind::kReport, payload};
      const size_t start = writer.end();
      RC_ASSERT(writer.Append({&record, 1}));
      if (writer.end() <= from || start >= from + damage.size()) untouched.push_back(payload);
    }
    const std::string path = spool::SegmentsOf(folder.path()).at(0);
    std::fstream(path, std::ios::in | std::ios::out | std::ios::binary).seekp(from) << damage;

    const spool::SegmentReader reader = spool::SegmentReader::Open(path).value();
    auto next = untouched.begin();
    for (uint64_t at = reader.delivered(); const auto found = reader.Next(at, reader.end());) {
      at = found->end;
      RC_ASSERT(std::ranges::count(payloads, found->record.payload) > 0);
      if (next != untouched.end() && *next == found->record.payload) ++next;
    }
    RC_ASSERT(next == untouched.end());
  }));
}

TEST(Property, AConfinedQueryNamesNoProject) {
  EXPECT_TRUE(rc::check([] {
    std::string query =
        RandomJoin({"project:", " project:shop ", "shop", "blog", " ", " ", "-", "\"", "*", "\\"});
    if (!Grant{.project = "shop"}.ConfineQuery(query).ok()) return;
    for (const FilterTerm& term : Must(ParseQuery(query, 0)))
      RC_ASSERT(term.field != FilterTerm::Field::kProject);
  }));
}

TEST(Property, ATokenEncodesItsProjectInWordCharacters) {
  EXPECT_TRUE(rc::check([] {
    const std::string project = RandomJoin({"_", "-", ".", "d", "p", "A", "7"});
    const std::string secret = Must(NewSecret(v1::Token::ROLE_INGEST, project));
    RC_ASSERT(spool::ProjectOfToken(secret) == project);
    RC_ASSERT(secret.find_first_of("-.") == std::string::npos);
  }));
}

TEST(Property, AQuotaAllowsAtMostItsRatePlusItsBurst) {
  EXPECT_TRUE(rc::check([] {
    const Rate rate{1.0 + RandomBelow(100), 60};
    Quotas quotas({{"", rate}});
    double now = 0, passed = 0;
    for (int calls = RandomBelow(100); calls > 0; --calls) {
      now += RandomBelow(1000) / 100.0;
      QuotaCheck check = quotas.Start("shop", /*can_resend=*/true, now);
      for (int reports = RandomBelow(50); reports > 0; --reports)
        passed += check.Admit({.id = 1}, /*has_repeats=*/false) ? 1 : 0;
      RC_ASSERT(passed <= rate.reports * (1 + now / rate.seconds) + 1e-6);
    }
    RC_ASSERT(quotas.Start("blog", true, now).Admit({}, false).has_value());
  }));
}

TEST(Property, RetentionKeepsCountsAndEachIssuesFirstAndLastReport) {
  EXPECT_TRUE(rc::check([] {
    constexpr int64_t kHour = kHourSeconds * kSecondNanos;
    const ScratchFolder folder;
    const auto store = Must(OpenSqliteStore(folder.path() / "treefall.db"));
    const Retention retention{.max_age_nanos = 5 * kHour, .resend_window_nanos = 1000 * kHour};
    std::vector<Sample> sent;
    int64_t now = 100 * kHour;
    for (int steps = RandomBelow(40); steps > 0; --steps) {
      now += RandomBelow(3) * kHour;
      SweepResult result;
      if (const int step = RandomBelow(6); step == 0) {
        RC_ASSERT(store->Sweep(retention, now, result).ok());
      } else if (step == 1 && !sent.empty()) {
        RC_ASSERT(Must(store->Add(BatchOf({sent[RandomBelow(std::ssize(sent))]})))[0] ==
                  Store::Added::kDuplicate);
      } else {
        const int number = static_cast<int>(sent.size());
        Sample sample{number,
                      now - RandomBelow(20) * kHour + number,
                      {1U + RandomBelow(2)},
                      "m",
                      {{RandomBelow(3), RandomBelow(2)}}};
        if (RandomBelow(3) == 0) sample.issues.push_back(3);
        sample.release = std::to_string(RandomBelow(2));
        sample.received = now;
        Must(store->Add(BatchOf({sent.emplace_back(sample)})));
      }
    }

    std::map<uint64_t, std::map<int64_t, Sample>> by_issue;
    absl::flat_hash_map<std::string, uint64_t> by_hour, by_release;
    const auto is_stored = [&](const Sample& sample) {
      const auto report =
          store->GetReport({IdMatch::Kind::kReport, "default", HexIdOf(sample.number)});
      return report.ok() && report->stacks(0).frames(1).line() == sample.stacks[0][1];
    };
    for (const Sample& sample : sent) {
      for (const uint64_t issue : sample.issues) by_issue[issue][sample.time] = sample;
      ++by_hour[std::to_string(HourOf(sample.time))];
      ++by_release[sample.release];
      if (sample.received >= now - retention.max_age_nanos) RC_ASSERT(is_stored(sample));
    }
    for (const auto& [issue, reports] : by_issue) {
      RC_ASSERT(Must(store->GetIssue(IssueNamed(issue), now)).issue().reports() == reports.size());
      RC_ASSERT(is_stored(reports.begin()->second) && is_stored(reports.rbegin()->second));
    }
    const bool agree = by_hour == Must(store->Count({}, {Facet::Kind::kHour})).by_value &&
                       by_release == Must(store->Count({}, {Facet::Kind::kRelease})).by_value;
    RC_ASSERT(agree);
  }));
}

}  // namespace
}  // namespace treefall
