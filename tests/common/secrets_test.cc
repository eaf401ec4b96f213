#include <gtest/gtest.h>

#include <algorithm>
#include <iterator>
#include <random>
#include <sstream>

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

std::vector<std::string> Split(const std::string& words) {
  std::istringstream stream(words);
  return {std::istream_iterator<std::string>(stream), {}};
}

std::string StarredShapes(const std::string& text) {
  std::vector<ByteRange> found;
  FindSecretShapes(text, TextKind::kValue, SecretNames(), found);
  return Starred(text, found);
}

// The names and texts in this file are model-labelled, and every secret is made up.
constexpr char kRandom[] = "Zq7f3Kd92mXv01";

TEST(SecretNamesTest, KnowsSecretsInAnyStyleOfName) {
  for (const std::string& name : Split(R"(
      password DB_PASSWORD newPassword2 passwd db_pass token accessToken AUTHTOKEN token2 api_key
      apiKey X-Api-Key APIKey client_secret auth Authorization Set-Cookie private_key credentials
      AWS_SECRET_ACCESS_KEY stripe_key aws_key openai_key signing_key STRIPE_LIVE_KEY sendgridKey
      ssh_key hmac_key fernet_key consumer_key Ocp-Apim-Subscription-Key stripekey privkey passcode
      password_hash password_confirmation raw_password password_for_user PASSWORD_EMAIL
      token_value auth_header
      session_id sessionid secret_id secret_key_base refresh_tokens csrf_token card_cvc smtp_pass
      pass_phrase pass_code db_pass_prod jwt_secret otp_code auth_code bearer_token secret_url
      extra.api_key request.headers.Authorization request.headers.X-Auth-Token request.cookies.sid
      session.id stripe.key secrets.db password.value user.password auth.token
      http.request.header.authorization.0)")) {
    EXPECT_TRUE(SecretNames().Match(name)) << name;
  }
}

TEST(SecretNamesTest, LeavesLookalikesAndFactsAboutSecretsAlone) {
  EXPECT_FALSE(SecretNames().Match(""));
  for (const std::string& name : Split(R"(
      key keys author passenger bypass tokenizer max_tokens token_count password_file keyword
      compass secretary TOKEN_URL monkey hotkey cache_key sort_key primary_key partition_key
      foreign_key idempotency_key public_key s3_key routing_key stripe_publishable_key aws_region
      pass_rate pass_count pass_percentage pass_mark first_pass render_pass boarding_pass
      authorization_status authorization_amount token_expires_at token_expires_in tokenExpiry
      token_type token_usage token_budget token_lifetime token_issuer token_scopes eos_token
      cost_per_token password_length password_changed_at password_policy password_attempts
      password_strength password_min_length password_reset_timeout secret_name secret_arn
      secret_version secret_rotation_days auth_method auth_provider auth_backend auth_user_id
      auth_errors auth_state session_timeout has_password is_secret use_auth requires_auth
      num_secrets cookie_domain cookie_max_age CSRF_COOKIE_SECURE jwt_algorithm jwt_audience
      otp_attempts api_key_name api_key_created_at credential_source signature stripe_customer
      request.headers.User-Agent request.url request.body user.id user.email auth.provider
      auth.tenant session.plan trace.trace_id cache.key credentials.user token.expires_at
      extra.pass_rate)")) {
    EXPECT_FALSE(SecretNames().Match(name)) << name;
  }
}

TEST(SecretNamesTest, LetsTheValueDecideAnAmbiguousName) {
  for (const std::string& name : Split("acme_key AccountKey X-Signature token_id use_token")) {
    EXPECT_TRUE(SecretNames().Match(name, kRandom)) << name;
    for (const std::string& value :
         Split("created orders:7 orders_2024_v2 getUserByIdAndName 1700000000000 a/1b2c3d4e5f.png "
               "123e4567-e89b-12d3-a456-426614174000")) {
      EXPECT_FALSE(SecretNames().Match(name, value)) << name << " " << value;
    }
  }
  for (const std::string& name : Split("key cache_key sort_key primary_key secret_name order")) {
    EXPECT_FALSE(SecretNames().Match(name, kRandom)) << name;
  }
}

TEST(SecretNamesTest, ExemptsWholeNamesOnly) {
  const SecretNames names({"ticket"}, {"token", "ticket_title", "acme key"});
  for (const std::string& name : Split("token TOKEN extra.token ticketTitle acme_key")) {
    EXPECT_FALSE(names.Match(name, kRandom)) << name;
  }
  EXPECT_TRUE(names.Match("api_token"));
  EXPECT_TRUE(names.Match("ticket"));
}

TEST(SecretShapesTest, MasksTheInputThatLibrariesQuote) {
  ExpectMasks(
      {"1 validation error for A\npassword\n  Short [type=a, input_value=«'abc'», input_type=str]",
       "1 validation error for A\nage\n  Not a number [type=a, input_value='x1', input_type=str]",
       "x\ndb.password.0\n  Bad [type=a, input_value=«1234», input_type=int]",
       R"(x\napi_key\n  Bad [type=a, input_value=«'abc'», input_type=str])",
       "x\nregion\n  Required [type=missing, input_value=«{'a': 'b...rd': 'c'}», input_type=dict]",
       "x\npassword\n  Required [type=missing, input_value={'name': 'ann'}, input_type=dict]",
       "x\ndb\n  Bad [type=a, input_value=«'pg://app:ab...cd@db/shop'», input_type=str]",
       "x\nbio\n  Long [type=a, input_value='I like to...walk a lot', input_type=str]",
       "x\nacme\n  Extra [type=a, input_value=«'Zq7f3Kd92mXv01'», input_type=str]",
       "x\norder_id\n  Bad [type=a, input_value='Zq7f3Kd92mXv01', input_type=str]",
       "[{'loc': ('body', 'password'), 'msg': 'Short', 'input': «'abc'»}]",
       "[{'loc': ('body', 'age'), 'msg': 'Bad', 'input': 'abc'}]",
       "«'abc'» is too short\n\nFailed validating\n\nOn instance['password']:\n    «'abc'»",
       "'abc' is too short\n\nFailed validating\n\nOn instance['name']:\n    'abc'",
       "{'password': ['Shorter than minimum length 8.']}",
       "[SQL: UPDATE users SET password=? WHERE id = ?]\n[parameters: «('a]', 7)»]\n(Background",
       "[cached since 2s ago] «('ann', 'abc')»",
       "DETAIL:  Key (shop, api_token)=(«7, abc») already exists.",
       "DETAIL:  Key (email)=(ann@example.com) already exists.",
       "DETAIL:  Failing row contains («7, ann, (a), abc»).\n",
       "Duplicate entry '«abc»' for key 'users.api_token'",
       "Duplicate entry 'ann' for key 'users.name'"},
      StarredShapes);
}

TEST(SecretShapesTest, MasksRequestsCommandsAndConnectionStrings) {
  ExpectMasks({"/cb?code=«4f9a8b»&state=done&page=2",
               "/a?key=«abc123def»&sig=«a%2Bb1c2»#access_token=«a,b»",
               "/a?key=name&code=US&sort_key=created&token_type=bearer",
               "/a?X-Amz-Signature=«9f86d081884c7d65»&X-Amz-Expires=60",
               "/in?next=%2Fcb%3Ftoken%3D«abc»%26page%3D2&a=1",
               "user%5Bpassword%5D=«abc»&user%5Bname%5D=ann",
               "api%5Fkey=«abc»&q=100%25",
               "code=«4f9a8b»&grant_type=authorization_code",
               "exit code=123456",
               "https://hooks.slack.com/services/«T0/B0/abc» 200",
               R"({"cvv": «123», "count": 123, "acme_key": "«Zq7f3Kd92mXv01»"})",
               "name=\"password\"\r\n\r\n«a b»\r\n--x",
               R"({"credentials": {«"a": ["}"], "b": 1»}, "user[password]": "«a b»", "n": 1})",
               R"({"password": ["«a", "b"»], "n": [1]})",
               "<user>ann</user><password>«abc»</password>",
               "Order(id=7, stripe_key='«abc»', pass_rate=0.93)",
               "UPDATE users SET password=%(password)s, token=$1, secret = :secret_1",
               R"(SELECT "a"."password", "accounts_customer_v2"."id" FROM a)",
               R"(INSERT INTO a ("password", "last_failed_login_at") VALUES (%s, %s))",
               "CREATE USER ann PASSWORD '«abc»'",
               "CREATE USER ann IDENTIFIED BY '«abc»'",
               "Command '['mysql', '-uroot', '-p«abc»', 'shop']' returned 1",
               "Command 'psql --password «hunter» -p 5432' returned 1",
               "['curl', '-u', 'ann:«abc»', 'http://h']",
               "redis-cli -a «abc» ping",
               "mysql -p shop",
               "mkdir -p build",
               "Server=db;Uid=app;Pwd={«a;b»};Database=shop",
               "AccountName=shop;AccountKey=«Zq7f3Kd9/2mXv01==»;Suffix=core"},
              StarredShapes);
}

TEST(SecretShapesTest, MasksCardNumbers) {
  // These are the numbers that payment processors publish for tests.
  ExpectMasks({"«4111111111111111»", "'«378282246310005»'", "paid by «4242 4242 4242 4242» 12 30",
               "«5555-5555-5555-4444».", "«3782 822463 10005»", "n=«4111+1111+1111+1111»&a=1",
               "[«6011111111111117», «30569309025904», «2223003122003222»]", "4111111111111112",
               "0.4111111111111111", "4111111111111111.5", "x4111111111111111", "41111111111111110",
               "1111111111111117", "order_id=4111111111111111", "{'id': 4111111111111111}"},
              StarredShapes);
}

TEST(SecretShapesTest, SeldomTakesOtherNumbersForCards) {
  std::mt19937_64 random(1);  // NOLINT(bugprone-random-generator-seed): a failure must repeat.
  constexpr int kSamples = 20'000;
  const auto hits = [&](uint64_t min, uint64_t max) {
    int count = 0;
    for (int sample = 0; sample < kSamples; ++sample) {
      const std::string number = std::to_string(min + random() % (max - min));
      count += StarredShapes(number) != number ? 1 : 0;
    }
    return count;
  };
  // Unix times from 2001 to 2039 in seconds, milliseconds, microseconds and nanoseconds.
  for (const uint64_t unit : {1, 1'000, 1'000'000, 1'000'000'000}) {
    EXPECT_EQ(hits(1'000'000'000 * unit, 2'200'000'000 * unit), 0) << unit;
  }
  EXPECT_EQ(hits(20000101000000, 20991231235959), 0);
  EXPECT_EQ(hits(uint64_t{1} << 56, uint64_t{1} << 63), 0);  // Snowflakes and random 64-bit ids.
  const int of_16_digits = hits(1'000'000'000'000'000, 10'000'000'000'000'000);
  RecordProperty("of_16_digits", of_16_digits);
  EXPECT_LT(of_16_digits, kSamples * 3 / 100);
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
              StarredShapes);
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

TEST(MaskSourceTest, KeepsTheFirstRulesForAStatementThatCanFail) {
  ExpectMasks({"stripe_key = '«abc»'\nauth_status = 'declined'\nacme_key: str = '«Zq7f3Kd92mXv01»'",
               "charge(stripe_key='abc', auth_status='«declined»')", "get('/cb?code=4f9a8b')",
               "pay(\n  stripe_key='abc'\n)\naws_key = '«abc»'"},
              [](std::string text) {
                SecretValues learned;
                const std::string original = text;
                std::string current = text;
                MaskSource(current, {}, learned);
                MaskSource(text, SecretNames().V1(), learned);
                MergeMaskedSources(original, current, text);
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
