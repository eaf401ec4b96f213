// The only file of the daemon that includes Boost.
#include "daemon/http/http_server.h"

#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/core/tcp_stream.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/read.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>
#include <optional>
#include <thread>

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

// One connection. It lives as long as an operation on it is pending.
class Connection : public std::enable_shared_from_this<Connection> {
 public:
  Connection(tcp::socket socket, const HttpServer::Handler& handler)
      : stream_(std::move(socket)), handler_(handler) {}

  void Read() {
    parser_.emplace().body_limit(kLargestBody);
    stream_.expires_after(kRequestPatience);
    http::async_read(
        stream_, buffer_, *parser_,
        [self = shared_from_this()](error_code error, size_t) { self->Answer(error); });
  }

 private:
  void Answer(error_code error) {
    if (error == http::error::body_limit) return Write({413, "the body is too large\n"}, false);
    if (error == http::error::end_of_stream) return;
    if (error.category() == make_error_code(http::error::bad_method).category()) {
      return Write({400, "this port speaks HTTP/1.1; agents and the CLI use the gRPC port\n"},
                   false);
    }
    if (error) return;

    const auto& request = parser_->get();
    const std::string target(request.target());
    const std::string method(request.method_string());
    Write(handler_({method == "HEAD" ? "GET" : method, target.substr(0, target.find('?'))}),
          request.keep_alive());
  }

  void Write(HttpResponse answer, bool keep_alive) {
    response_ = {};
    response_.result(answer.status);
    response_.version(parser_->get().version());
    response_.keep_alive(keep_alive);
    response_.set(http::field::content_type, answer.content_type);
    response_.set("X-Content-Type-Options", "nosniff");
    for (const auto& [name, value] : answer.headers) response_.set(name, value);
    response_.content_length(answer.body.size());
    if (parser_->get().method() != http::verb::head) response_.body() = std::move(answer.body);
    http::async_write(stream_, response_,
                      [self = shared_from_this(), keep_alive](error_code error, size_t) {
                        if (!error && keep_alive) self->Read();
                      });
  }

  boost::beast::tcp_stream stream_;
  const HttpServer::Handler& handler_;
  boost::beast::flat_buffer buffer_;
  std::optional<http::request_parser<http::string_body>> parser_;
  http::response<http::string_body> response_;
};

class Server final : public HttpServer {
 public:
  Server(Address address, Handler handler)
      : address_(std::move(address)), handler_(std::move(handler)) {}

  ~Server() override {
    context_.stop();
    if (thread_.joinable()) thread_.join();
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
        std::make_shared<Connection>(std::move(socket), handler_)->Read();
        return Accept();
      }
      // Out of descriptors, most likely: trying again at once would spin.
      pause_.expires_after(kAcceptPause);
      pause_.async_wait([this](error_code) { Accept(); });
    });
  }

  Address address_;
  const Handler handler_;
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
