#include <gtest/gtest.h>

#include <algorithm>

#include "common/masking/secrets.h"
#include "common/masking/source_masking.h"
#include "common/masking/text_masking.h"

namespace treefall {
namespace {

std::string Starred(std::string text, const std::vector<ByteRange>& ranges) {
  for (const auto& [start, end] : ranges) std::fill(&text[start], &text[end], '*');
  return text;
}

// In each case, exactly the text between « and » must be masked.
template <typename Mask>
void ExpectMasks(std::initializer_list<std::string> cases, Mask mask) {
  for (std::string text : cases) {
    std::vector<ByteRange> marked;
    for (size_t start; (start = text.find("«")) != std::string::npos;) {
      const size_t end = text.erase(start, 2).find("»");
      text.erase(end, 2);
      marked.push_back({start, end});
    }
    EXPECT_EQ(mask(text), Starred(text, marked));
  }
}

TEST(SecretNamesTest, KnowsSecretsInAnyStyleOfName) {
  for (const char* name : {"password",
                           "DB_PASSWORD",
                           "newPassword2",
                           "passwd",
                           "db_pass",
                           "token",
                           "accessToken",
                           "AUTHTOKEN",
                           "token2",
                           "api_key",
                           "apiKey",
                           "X-Api-Key",
                           "APIKey",
                           "client_secret",
                           "auth",
                           "Authorization",
                           "Set-Cookie",
                           "private_key",
                           "AWS_SECRET_ACCESS_KEY",
                           "credentials"}) {
    EXPECT_TRUE(SecretNames().Match(name)) << name;
  }
}

TEST(SecretNamesTest, LeavesLookalikesAlone) {
  for (const char* name :
       {"", "key", "author", "passenger", "bypass", "tokenizer", "max_tokens", "token_count",
        "password_file", "keyword", "compass", "primary_key", "secretary", "TOKEN_URL"}) {
    EXPECT_FALSE(SecretNames().Match(name)) << name;
  }
}

TEST(SecretNamesTest, TakesTheUsersOwnNames) {
  EXPECT_TRUE(SecretNames({"card_number"}).Match("customerCardNumber"));
  EXPECT_FALSE(SecretNames({"card_number", "__"}).Match("card"));
}

TEST(SecretNamesTest, FindsShapes) {
  ExpectMasks({"postgres://app:«s3cr3t»@db:5432/shop",
               "redis://:«pw»@cache",
               "https://u:«p@ss»@host/a@b",
               "x://u:«p@ss/w0rd»@db",
               "x://u:«pa'ss»@db",
               "amqp://u:«1234/abcd»@h",
               "['x://h:80','a@b']",
               "amqp://u:«a/b»@host",
               "https://«0123456789abcdef0123»@host/1",
               "ssh://git@host/repo",
               "http://host:8080/users/@me",
               "http://[::1]:80/a@b",
               "'a://u:«one»@h' and 'b://u:«two»@h'",
               "GET /?page=2&api_key=«abc»&q=1",
               "host=db password=«hunter» user=app",
               "{'token': '«it\\'s»', 'n': 1}",
               "{\"password\":\"«a b»\"}",
               "Config(secret='«x y»')",
               "Authorization: Bearer «abc123def456»",
               "password: «hunter2»",
               "token=None",
               "['ls', '--password', '«abc»', '-v']",
               "mysql --password «abc123»",
               "--password is required",
               "authorization: Token «9944b09199c6»",
               "bearer «9944b09199c6»",
               "Cookie: «a=1; session=abc»\nHost: h",
               "authorization: not granted",
               "{'password': ['«abc»']}",
               "[('password', '«abc123»')]",
               "['password', 'email']",
               R"({\"password\": \"«abc»\", \"n\": 1})",
               "unexpected token: ')'",
               "invalid password: too short",
               "Basic authentication failed",
               "key «AKIA0123456789ABCDEF» refused",
               "the task-list-of-2024-and-after",
               "-----BEGIN RSA PRIVATE KEY-----«\nMIIB\n»-----END RSA PRIVATE KEY-----"},
              [](const std::string& text) {
                std::vector<ByteRange> found;
                FindSecretShapes(text, TextKind::kValue, SecretNames(), found);
                return Starred(text, found);
              });
}

TEST(SecretValuesTest, FindsWholeValuesAndPrefixesOfLongOnes) {
  SecretValues values;
  for (const char* value : {"abc", "test", "hunter22", "hunter22x", "hunter2200",
                            "0123456789012345678901234567890123456789"}) {
    values.Add(value);
  }
  ExpectMasks({"abc", "a «test».", "testing a contest", "x«hunter22»y", "«hunter22x»",
               "«hunter22»0", "hunter2", "«01234567890123456789012345678901234»"},
              [&](const std::string& text) {
                std::vector<ByteRange> found;
                values.Find(text, found);
                return Starred(text, found);
              });
}

TEST(MaskSourceTest, MasksLiteralsByWhatTheyAreAssignedTo) {
  ExpectMasks({"password = '«hunter2»'\nname = 'ann'\n",
               "self.api_key = b\"«k\\\"ey»\"  # why",
               "token: Optional[str] = '«abc»'",
               "def f(user='ann', secret: str = '«abc»', city='Oslo'): ...",
               "connect(user='ann', password='«é漢字»')",
               "{'user': 'ann',  # who\n 'token': '«abc»'}",
               "config['password'] = '«abc»'",
               "if password != '«abc»': raise ValueError('bad password')",
               "KEY = os.environ.get('API_KEY', '«abc»')",
               "KEY = os.getenv('API_KEY') or '«abc»'",
               "token = os.environ['API_TOKEN']; secret = read('name')",
               "password = SecretStr('«abc»')",
               "secret = (\n  '«abc»'\n  '«def»'\n)\n'a docstring'",
               "secret = '''«abc»\n«def»'''",
               "token = f'«abc-»{user}'",
               "token = ' + '.join(parts)",
               "get(url, auth=('«ann»', '«abc»'), name='abc')",
               "password, user = '«abc»', '«ann»'",
               "user, password = '«ann»', '«abc»'\nname = 'ann'",
               "API_KEYS = ['«abc»', '«def»']",
               "SECRETS = {'prod': '«abc»'}",
               "password = given or '«abc»'",
               "password = '«abc»' if mode == 'dev' else '«def»'",
               "api_key = os.environ.get('KEY', '«abc»')",
               "[('Authorization', '«abc123»'), ('Accept', 'text')]",
               "add_argument('--password', default='«abc»', help='what to log in with')",
               "run(['db', '--password', '«abc»'])",
               "token = encode(claims, algorithm='HS256')",
               "if token == 'function': kind = 'call'",
               "if not password: name = 'abc'",
               "log('bad password %s', 'some-text')",
               "fields = ('password', 'email')",
               "if token: name = 'abc'",
               "if name == 'password': 'abc'",
               "URL = 'postgres://app:«abc»@db'  # or mysql://app:«def»@db",
               "URL = f'postgres://{user}:{password}@db?token={token}'",
               "log('password=%s', password)",
               "password = '«never closed»\nname = 'ann'",
               "x = 'abc\\"},
              [](std::string text) {
                SecretValues learned;
                MaskSource(text, SecretNames(), learned);
                return text;
              });
}

TEST(MaskSourceTest, MasksAValueInLiteralsButNotInCode) {
  std::string text = "login('ann', 'swordfish', swordfish)";
  SecretValues values;
  const std::vector<ByteRange> ranges = MaskSource(text, SecretNames(), values);
  values.Add("swordfish");
  EXPECT_TRUE(MaskValuesInSource(text, ranges, values));
  EXPECT_EQ(text, "login('ann', '*********', swordfish)");
  EXPECT_FALSE(MaskValuesInSource(text, ranges, values));
}

TEST(MaskSourceTest, LearnsSecretsButNotTheNamesOfFields) {
  std::string text = "SECRET = 'swordfish'; TOKEN_KEY = 'access_token'; AUTH = 'Authorization'";
  SecretValues learned;
  MaskSource(text, SecretNames(), learned);
  std::vector<ByteRange> found;
  const std::string message = "swordfish access_token Authorization";
  learned.Find(message, found);
  EXPECT_EQ(Starred(message, found), "********* access_token Authorization");
}

}  // namespace
}  // namespace treefall
