#include "daemon/transport/http/http_server.h"

#include <arpa/inet.h>
#include <gmock/gmock.h>
#include <sys/socket.h>
#include <unistd.h>

#include <atomic>
#include <list>
#include <stdexcept>
#include <thread>

#include "common/exceptions.h"
#include "daemon/service/periodic_job.h"
#include "storage/model/cancellation.h"

namespace treefall {
namespace {

using testing::EndsWith;
using testing::HasSubstr;
using testing::Not;
using testing::StartsWith;

void WaitUntil(const std::function<bool()>& condition) {
  while (!condition()) std::this_thread::sleep_for(std::chrono::milliseconds(2));
}

class RawClient {
 public:
  RawClient(const HttpServer& server, const std::string& request_line, bool keep_alive = false) {
    const sockaddr_in address{AF_INET, htons(server.address().port), {htonl(INADDR_LOOPBACK)}};
    EXPECT_EQ(connect(socket_, reinterpret_cast<const sockaddr*>(&address), sizeof(address)), 0);
    Send(request_line, keep_alive);
  }
  RawClient(const RawClient&) = delete;
  RawClient& operator=(const RawClient&) = delete;
  ~RawClient() { close(socket_); }

  void Send(const std::string& request_line, bool keep_alive) const {
    const std::string text =
        request_line + (keep_alive ? "" : "\r\nConnection: close") + "\r\n\r\n";
    EXPECT_EQ(send(socket_, text.data(), text.size(), MSG_NOSIGNAL), std::ssize(text));
  }

  // Reads until the input ends with `end`, or else until the server closes the connection.
  std::string Read(std::string_view end = "") const {
    std::string text;
    for (char byte = 0; (end.empty() || !text.ends_with(end)) && read(socket_, &byte, 1) == 1;)
      text += byte;
    return text;
  }

 private:
  const int socket_ = socket(AF_INET, SOCK_STREAM, 0);
};

// The request's path says what the handler does.
class HttpServerTest : public testing::Test, HttpHandler {
 protected:
  void TearDown() override { server_.reset(); }

  std::string Get(const std::string& path) const {
    return RawClient(*server_, "GET " + path + " HTTP/1.1").Read();
  }

  mutable std::atomic<int> started_ = 0, ended_ = 0;
  std::unique_ptr<HttpServer> server_ = *HttpServer::Start({"127.0.0.1"}, {}, {1024}, *this);

 private:
  std::string RewritePath(std::string path) const override { return path; }
  Sender IdentifySender(HttpRequest&) const override { return std::nullopt; }

  Executor ExecutorFor(const HttpRequest& request) const override {
    if (request.path == "/throw-early") throw std::bad_alloc();
    return request.parameters.contains("inline") ? Executor::kIoThread : Executor::kReadPool;
  }

  HttpResponse Handle(const HttpRequest& request) const override {
    if (request.path == "/throw") throw std::runtime_error("a bug");
    if (request.path == "/query") {
      ++started_;
      WaitUntil(CancellationScope::IsCancelled);
    }
    if (!request.path.starts_with("/stream")) return {200, "done"};
    return {.stream = [this, path = request.path](const HttpResponse::Writer& write) {
      ++started_;
      for (const char* part : {"one", "", "and the second one"}) write(part);
      if (path == "/stream-throw") throw std::bad_alloc();
      if (path == "/stream-quiet") WaitUntil(CancellationScope::IsCancelled);
      while (path == "/stream-endless" && write(std::string(1 << 16, 'x'))) {
      }
      ++ended_;
    }};
  }
};

TEST_F(HttpServerTest, StreamsInChunksOrUntilTheConnectionEnds) {
  const RawClient client(*server_, "GET /stream HTTP/1.1", /*keep_alive=*/true);
  EXPECT_THAT(client.Read("\r\n\r\n"), HasSubstr("Transfer-Encoding: chunked"));
  EXPECT_EQ(client.Read("0\r\n\r\n"), "3\r\none\r\n12\r\nand the second one\r\n0\r\n\r\n");
  client.Send("HEAD /stream HTTP/1.1", /*keep_alive=*/false);
  EXPECT_THAT(client.Read(), EndsWith("chunked\r\n\r\n"));

  const std::string old =
      RawClient(*server_, "GET /stream HTTP/1.0\r\nConnection: keep-alive", true).Read();
  EXPECT_THAT(old, EndsWith("\r\n\r\noneand the second one"));
  EXPECT_THAT(old, Not(HasSubstr("chunked")));
}

TEST_F(HttpServerTest, LimitsStreamsAndEndsThoseWhoseClientHasGone) {
  std::list<RawClient> clients;
  for (int i = 0; i < 256; ++i)
    clients.emplace_back(*server_, "GET /stream-quiet HTTP/1.1").Read("second one");
  EXPECT_THAT(Get("/stream"), StartsWith("HTTP/1.1 503"));
  EXPECT_THAT(Get("/"), EndsWith("done"));
  clients.clear();
  WaitUntil([&] { return Get("/stream").starts_with("HTTP/1.1 200"); });
}

TEST_F(HttpServerTest, StoppingEndsAQuietStreamWholeAndCutsAStalledOne) {
  const RawClient quiet(*server_, "GET /stream-quiet HTTP/1.1");
  const RawClient stalled(*server_, "GET /stream-endless HTTP/1.1");
  WaitUntil([&] { return started_ == 2; });
  server_.reset();
  EXPECT_EQ(ended_, 2);
  EXPECT_THAT(quiet.Read(), EndsWith("0\r\n\r\n"));
}

TEST_F(HttpServerTest, CancelsRunningAndQueuedQueriesWhoseClientHasGone) {
  std::list<RawClient> running, queued;
  for (int i = 0; i < 8; ++i) running.emplace_back(*server_, "GET /query HTTP/1.1");
  WaitUntil([&] { return started_ == 8; });
  for (int i = 0; i < 20; ++i) queued.emplace_back(*server_, "GET /query HTTP/1.1");
  queued.clear();
  EXPECT_THAT(Get("/?inline"), EndsWith("done"));
  // The server first looks for a request's client 100 ms after the request.
  std::this_thread::sleep_for(std::chrono::milliseconds(200));
  running.clear();
  EXPECT_THAT(Get("/"), EndsWith("done"));
  EXPECT_EQ(started_, 8);
}

TEST_F(HttpServerTest, AnExceptionFailsOnlyItsOwnRequest) {
  const uint64_t before = caught_exceptions;
  EXPECT_THAT(Get("/throw"), StartsWith("HTTP/1.1 500"));
  EXPECT_THAT(Get("/throw?inline"), HasSubstr("a bug"));
  EXPECT_THAT(Get("/stream-throw"), EndsWith("second one\r\n"));
  EXPECT_EQ(Get("/throw-early"), "");
  EXPECT_THAT(Get("/"), EndsWith("done"));
  EXPECT_EQ(caught_exceptions, before + 4);
}

TEST(PeriodicJobTest, RunsAgainAfterAnException) {
  std::atomic<int> runs = 0;
  const std::jthread job = RunPeriodically("test", std::chrono::seconds(0), [&] {
    if (++runs == 1) throw std::bad_alloc();
    return absl::OkStatus();
  });
  WaitUntil([&] { return runs >= 2; });
  EXPECT_GT(caught_exceptions, 0);
}

}  // namespace
}  // namespace treefall
