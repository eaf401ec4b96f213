// The only file of the daemon that includes Boost.
#include "daemon/http/http_server.h"

#include <atomic>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/thread_pool.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/core/tcp_stream.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/read.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>
#include <optional>
#include <thread>

#include "absl/strings/ascii.h"
#include "storage/abandonment.h"
#include "storage/status_macros.h"

namespace treefall {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;
using asio::ip::tcp;
using boost::system::error_code;

constexpr std::chrono::seconds kRequestPatience(60);
constexpr std::chrono::milliseconds kAcceptPause(100);
constexpr size_t kLargestBody = size_t{64} << 10;
constexpr uint32_t kLargestHead = 32 << 10;
constexpr size_t kWorkers = 8;

// What every connection shares.
struct Workers {
  const HttpServer::Handler handler;
  std::atomic<bool> is_stopping = false;
  asio::thread_pool pool{kWorkers};
};

// One connection. It lives as long as an operation on it is pending.
class Connection : public std::enable_shared_from_this<Connection> {
 public:
  Connection(tcp::socket socket, Workers& workers)
      : stream_(std::move(socket)), workers_(workers) {}

  void Read() {
    parser_.emplace().body_limit(kLargestBody);
    parser_->header_limit(kLargestHead);
    stream_.expires_after(kRequestPatience);
    http::async_read(
        stream_, buffer_, *parser_,
        [self = shared_from_this()](error_code error, size_t) { self->Answer(error); });
  }

 private:
  void Answer(error_code error) {
    if (error == http::error::body_limit) return Write({413, "the body is too large\n"}, false);
    if (error == http::error::header_limit)
      return Write({431, "the headers are too large\n"}, false);
    if (error == http::error::end_of_stream) return;
    if (error.category() == make_error_code(http::error::bad_method).category()) {
      return Write({400, "this port speaks HTTP/1.1; agents and the CLI use the gRPC port\n"},
                   false);
    }
    if (error) return;

    auto& parsed = parser_->get();
    HttpRequest request{
        .method = parsed.method() == http::verb::head ? "GET" : std::string(parsed.method_string()),
        .body = std::move(parsed.body())};
    request.SetTarget(std::string(parsed.target()));
    for (const auto& field : parsed) {
      request.headers[absl::AsciiStrToLower(std::string(field.name_string()))] =
          std::string(field.value());
    }
    // A probe must not wait behind slow queries.
    if (request.path == "/healthz") return Write(workers_.handler(request), parsed.keep_alive());
    asio::post(workers_.pool, [self = shared_from_this(), request = std::move(request)]() mutable {
      Work(std::move(self), request);
    });
  }

  // On a worker's thread, which hands the connection back, so that it is never the one to close it.
  static void Work(std::shared_ptr<Connection> self, const HttpRequest& request) {
    const Workers& workers = self->workers_;
    const AbandonmentScope scope([&] { return workers.is_stopping.load(); });
    HttpResponse answer = workers.handler(request);
    const auto executor = self->stream_.get_executor();
    asio::post(executor, [self = std::move(self), answer = std::move(answer)]() mutable {
      self->Write(std::move(answer), self->parser_->get().keep_alive());
    });
  }

  void Write(HttpResponse answer, bool keep_alive) {
    response_ = {};
    response_.result(answer.status);
    response_.version(parser_->get().version());
    response_.keep_alive(keep_alive);
    response_.set(http::field::content_type, answer.content_type);
    response_.set("X-Content-Type-Options", "nosniff");
    for (const auto& [name, value] : answer.headers) response_.set(name, value);
    if (answer.status != 304) response_.content_length(answer.body.size());
    if (parser_->get().method() != http::verb::head) response_.body() = std::move(answer.body);
    stream_.expires_after(kRequestPatience);
    http::async_write(stream_, response_,
                      [self = shared_from_this(), keep_alive](error_code error, size_t) {
                        if (!error && keep_alive) self->Read();
                      });
  }

  boost::beast::tcp_stream stream_;
  Workers& workers_;
  boost::beast::flat_buffer buffer_;
  std::optional<http::request_parser<http::string_body>> parser_;
  http::response<http::string_body> response_;
};

class Server final : public HttpServer {
 public:
  Server(Address address, Handler handler)
      : address_(std::move(address)), workers_{std::move(handler)} {}

  ~Server() override {
    workers_.is_stopping = true;
    context_.stop();
    if (thread_.joinable()) thread_.join();
    workers_.pool.join();
  }

  absl::Status Listen() try {
    acceptor_ = tcp::acceptor(context_, {asio::ip::make_address(address_.ip), address_.port});
    address_.port = acceptor_.local_endpoint().port();
    Accept();
    thread_ = std::thread([this] { context_.run(); });
    return absl::OkStatus();
  } catch (const boost::system::system_error& error) {
    return ListenError(address_, "--http", error.code().value());
  }

  const Address& address() const override { return address_; }

 private:
  void Accept() {
    acceptor_.async_accept([this](error_code error, tcp::socket socket) {
      if (!error) {
        socket.set_option(tcp::no_delay(true), error);
        std::make_shared<Connection>(std::move(socket), workers_)->Read();
        return Accept();
      }
      // Out of descriptors, most likely: trying again at once would spin.
      pause_.expires_after(kAcceptPause);
      pause_.async_wait([this](error_code) { Accept(); });
    });
  }

  Address address_;
  Workers workers_;
  asio::io_context context_{1};
  tcp::acceptor acceptor_{context_};
  asio::steady_timer pause_{context_};
  std::thread thread_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<HttpServer>> HttpServer::Start(const Address& address,
                                                              Handler handler) {
  auto server = std::make_unique<Server>(address, std::move(handler));
  TREEFALL_TRY(server->Listen());
  return server;
}

}  // namespace treefall
