#include "common/messages/message_shape.h"

#include <gtest/gtest.h>

#include <random>

namespace treefall {
namespace {

using std::string_literals::operator""s;

TEST(MessageShapeTest, LeavesValuesOut) {
  const std::pair<const char*, const char*> cases[] = {
      {"no order 123e4567-e89b-12d3-a456-426614174000", "no order <uuid>"},
      {"no order abcdefab-e89b-12d3-a456-426614174000.", "no order <uuid>."},
      {"got -1.5e-3, not 1,024 after 30s", "got <num>, not <num> after <num>s"},
      {"ids [1, 2, -3] of user_17 on web-2", "ids [<num>] of user_<num> on web-<num>"},
      {"user17 is gone", "user<num> is gone"},
      {"<Cart object at 0x7f3a2c>", "<Cart object at <hex>>"},
      {"commit 462dadf, charge ch_3MtwBwLkdI7hu", "commit <hex>, charge ch_<id>"},
      {"at 2026-12-19T01:50:38.5+01:00 or 9:30", "at <time> or <time>"},
      {"due 2026/12/19.", "due <time>."},
      {"from 10.0.0.1:8080 to [fe80::1] or ::1", "from <ip> to [<ip>] or <ip>"},
      {"mail ann.b+c@example.org.", "mail <email>."},
      {"GET https://example.org/a?b=1: refused", "GET <url>: refused"},
      {"no /srv/a.txt, or data/b.csv or C:\\x\\y", "no <path>, or <path> or <path>"},
      {R"(can't read 'it\'s' or b"x" as `y`)", "can't read <str> or <str> as <str>"},
      {"'a' is not 'b'", "<str> is not <str>"},
  };
  for (const auto& [message, shape] : cases) EXPECT_EQ(MessageShape(message), shape);
}

TEST(MessageShapeTest, KeepsWords) {
  for (const std::string& message :
       {""s, "disk is full"s, "I/O and/or a / b"s, "bad utf-8 in sha256 of int64"s, "a 'b"s,
        "the users' cafe isn't faded"s, "std::bad_alloc"s, "a\0b \xff\xfe é"s}) {
    EXPECT_EQ(MessageShape(message), message);
  }
}

TEST(MessageShapeTest, LooksInsideAMessageThatIsOneString) {
  EXPECT_EQ(MessageShape("'user_id'"), "'user_id'");
  EXPECT_EQ(MessageShape("'order:17'"), "'order:<num>'");
  EXPECT_EQ(MessageShape("'123e4567-e89b-12d3-a456-426614174000'"), "'<uuid>'");
}

TEST(MessageShapeTest, CutsBetweenCharacters) {
  for (size_t lead = 0; lead < 4; ++lead) {
    std::string message(lead, 'x');
    while (message.size() < 65536) message += "🌲";
    EXPECT_EQ(MessageShape(message), message.substr(0, lead + (253 - lead) / 4 * 4) + "...");
  }
  EXPECT_EQ(MessageShape(std::string(kMaxShapeBytes, 'x')), std::string(kMaxShapeBytes, 'x'));
  EXPECT_EQ(MessageShape("bad body '" + std::string(65536, 'x') + "'"), "bad body <str>");
}

TEST(MessageShapeTest, AnyBytesGiveABoundedShape) {
  const std::string alphabet = "019afxeTZb:/\\.-,@'\" \0\xc3\xa9"s;
  std::mt19937 random(1);  // NOLINT(bugprone-random-generator-seed): a failure must repeat.
  for (int round = 0; round < 5000; ++round) {
    std::string message(1 + random() % 400, ' ');
    for (char& c : message) c = alphabet[random() % alphabet.size()];
    const std::string shape = MessageShape(message);
    ASSERT_FALSE(shape.empty()) << message;
    ASSERT_LE(shape.size(), kMaxShapeBytes) << message;
  }
}

}  // namespace
}  // namespace treefall
