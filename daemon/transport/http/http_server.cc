// With wire.h, the only file of the daemon that includes Boost.
#include "daemon/transport/http/http_server.h"

#include <atomic>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/thread_pool.hpp>
#include <boost/asio/write.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/read.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>
#include <optional>
#include <thread>

#include "absl/strings/ascii.h"
#include "common/status_macros.h"
#include "daemon/transport/http/wire.h"
#include "storage/model/abandonment.h"

namespace treefall {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;
using asio::ip::tcp;
using boost::system::error_code;

constexpr std::chrono::seconds kRequestPatience(60);
constexpr std::chrono::milliseconds kAcceptPause(100);
constexpr uint32_t kLargestHead = 32 << 10;
constexpr size_t kReaders = 8;
// They mostly wait for a commit, which takes the reports of them all.
constexpr size_t kWriters = 32;
constexpr std::chrono::seconds kLingering(5);
constexpr size_t kMostConnections = 10'000;
constexpr size_t kBytesInRead = size_t{32} << 10;

// It takes memory as its bytes arrive, and not on the word of Content-Length.
struct Body : http::string_body {
  // NOLINTBEGIN(readability-identifier-naming): Beast names these.
  struct reader : http::string_body::reader {
    using http::string_body::reader::reader;
    static void init(const boost::optional<uint64_t>&, error_code& error) { error = {}; }
  };
  // NOLINTEND(readability-identifier-naming)
};

// What every connection shares.
struct Workers {
  const HttpServer::Handler handler;
  const HttpServer::Identifier identify;
  const size_t largest_body;
  std::atomic<bool> is_stopping = false;
  // These two belong to the thread that does input and output.
  size_t connections = 0;
  BodyRoom bodies{largest_body};
  // Apart, so that slow queries and a storm do not wait for each other.
  asio::thread_pool readers{kReaders}, writers{kWriters};
};

// One connection. It lives as long as an operation on it is pending.
class Connection : public std::enable_shared_from_this<Connection> {
 public:
  Connection(tcp::socket socket, asio::ssl::context* tls, Workers& workers)
      : stream_(std::move(socket), tls), workers_(workers) {
    ++workers_.connections;
  }
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;
  ~Connection() {
    --workers_.connections;
    Hold(0);
  }

  void Start() {
    if (stream_.tls() == nullptr) return Read();
    stream_.tcp().expires_after(kRequestPatience);
    stream_.tls()->async_handshake(
        asio::ssl::stream_base::server, [self = shared_from_this()](error_code error) {
          if (!error) return self->Read();
          if (ERR_GET_REASON(error.value()) != SSL_R_HTTP_REQUEST) return;
          self->stream_.DropTls();
          self->parser_.emplace();
          self->Write({400, "this port speaks TLS; use https://\n"}, false);
        });
  }

 private:
  // Counts so much of a body, and returns whether there is room for it.
  bool Hold(size_t bytes) {
    return workers_.bodies.Resize(sender_, std::exchange(held_, bytes), bytes);
  }

  void ReadHead() {
    const auto& parsed = parser_->get();
    request_ = {.method = parsed.method() == http::verb::head
                              ? "GET"
                              : std::string(parsed.method_string())};
    request_.SetTarget(std::string(parsed.target()));
    for (const auto& field : parsed) {
      request_.headers[absl::AsciiStrToLower(std::string(field.name_string()))] =
          std::string(field.value());
    }
    const bool has_body = !parser_->is_done() || !parsed.body().empty();
    sender_ = has_body ? workers_.identify(request_) : std::nullopt;
    if (!parser_->is_done()) buffer_.reserve(kBytesInRead);
  }

  void Read() {
    parser_.emplace().body_limit(workers_.largest_body);
    parser_->header_limit(kLargestHead);
    parser_->eager(true);
    request_ = {};
    stream_.tcp().expires_after(kRequestPatience);
    ReadSome();
  }

  void ReadSome() {
    http::async_read_some(
        stream_, buffer_, *parser_, [self = shared_from_this()](error_code error, size_t) {
          if (!error && self->request_.method.empty()) self->ReadHead();
          if (!error && !self->Hold(self->parser_->get().body().size())) {
            return self->Refuse({.status = 429,
                                 .body = self->sender_ ? "the daemon is busy\n"
                                                       : "the daemon has no room for this body "
                                                         "with no valid token in the headers\n",
                                 .headers = {{"Retry-After", "1"}}});
          }
          error || self->parser_->is_done() ? self->Answer(error) : self->ReadBody();
        });
  }

  void ReadBody() {
    if (!boost::beast::iequals(parser_->get()[http::field::expect], "100-continue"))
      return ReadSome();
    parser_->get().erase(http::field::expect);
    constexpr std::string_view kGoOn = "HTTP/1.1 100 Continue\r\n\r\n";
    asio::async_write(stream_, asio::buffer(kGoOn.data(), kGoOn.size()),
                      [self = shared_from_this()](error_code error, size_t) {
                        if (!error) self->ReadSome();
                      });
  }

  // Closing with a body unread would reset the connection before its sender has the answer.
  void Discard() {
    buffer_.clear();
    stream_.tcp().async_read_some(buffer_.prepare(kLargestHead),
                                  [self = shared_from_this()](error_code error, size_t) {
                                    if (!error) self->Discard();
                                  });
  }

  void Refuse(HttpResponse refusal) {
    std::string().swap(parser_->get().body());
    OpenToAllSites(refusal);
    Write(std::move(refusal), false);
  }

  void Answer(error_code error) {
    if (error == http::error::body_limit)
      return Refuse({413, "the body is over the daemon's max-request-bytes\n"});
    if (error == http::error::header_limit)
      return Write({431, "the headers are too large\n"}, false);
    if (error == http::error::end_of_stream) return;
    if (error.category() == make_error_code(http::error::bad_method).category()) {
      return Write({400, "this port speaks HTTP/1.1; agents and the CLI use the gRPC port\n"},
                   false);
    }
    if (error) return;

    buffer_.shrink_to_fit();
    auto& parsed = parser_->get();
    HttpRequest request = std::move(request_);
    request.body = std::move(parsed.body());
    // A probe must not wait behind slow queries.
    if (request.path == "/healthz" || request.path == "/readyz") {
      return Write(workers_.handler(request), parsed.keep_alive());
    }
    const bool is_sender = request.method == "POST" && !request.path.starts_with("/api/v1/");
    asio::thread_pool& pool = is_sender ? workers_.writers : workers_.readers;
    asio::post(pool, [self = shared_from_this(), request = std::move(request)]() mutable {
      Work(std::move(self), request);
    });
  }

  // On a worker's thread, which hands the connection back, so that it is never the one to close it.
  static void Work(std::shared_ptr<Connection> self, const HttpRequest& request) {
    Workers& workers = self->workers_;
    const AbandonmentScope scope([&] { return workers.is_stopping.load(); });
    HttpResponse answer = workers.handler(request);
    const auto executor = self->stream_.get_executor();
    asio::post(executor, [self = std::move(self), answer = std::move(answer)]() mutable {
      self->Write(std::move(answer), self->parser_->get().keep_alive());
    });
  }

  void Write(HttpResponse answer, bool keep_alive) {
    Hold(0);
    response_ = {};
    response_.result(answer.status);
    response_.version(parser_->get().version());
    response_.keep_alive(keep_alive);
    response_.set(http::field::content_type, answer.content_type);
    response_.set("X-Content-Type-Options", "nosniff");
    for (const auto& [name, value] : answer.headers) response_.set(name, value);
    if (answer.status != 304) response_.content_length(answer.body.size());
    if (parser_->get().method() != http::verb::head) response_.body() = std::move(answer.body);
    stream_.tcp().expires_after(kRequestPatience);
    http::async_write(stream_, response_,
                      [self = shared_from_this(), keep_alive](error_code error, size_t) {
                        if (error) return;
                        std::string().swap(self->response_.body());
                        if (keep_alive) return self->Read();
                        shutdown(self->stream_.tcp().socket().native_handle(), SHUT_WR);
                        self->stream_.tcp().expires_after(kLingering);
                        self->Discard();
                      });
  }

  Wire stream_;
  Workers& workers_;
  HttpRequest request_;  // With no method, until its headers have arrived.
  BodyRoom::Sender sender_;
  size_t held_ = 0;
  boost::beast::flat_buffer buffer_;
  std::optional<http::request_parser<Body>> parser_;
  http::response<http::string_body> response_;
};

class Server final : public HttpServer {
 public:
  Server(Address address, size_t largest_body, Handler handler, Identifier identify)
      : address_(std::move(address)),
        workers_{std::move(handler), std::move(identify), largest_body} {}

  ~Server() override {
    workers_.is_stopping = true;
    context_.stop();
    if (thread_.joinable()) thread_.join();
    workers_.readers.join();
    workers_.writers.join();
  }

  absl::Status UseTls(const Certificate& certificate) try {
    tls_.emplace(asio::ssl::context::tls_server);
    SSL_CTX_set_min_proto_version(tls_->native_handle(), TLS1_2_VERSION);
    tls_->use_certificate_chain(asio::buffer(certificate.chain));
    tls_->use_private_key(asio::buffer(certificate.key), asio::ssl::context::pem);
    return absl::OkStatus();
  } catch (const boost::system::system_error& error) {
    return absl::FailedPreconditionError(std::string("cannot use tls-cert and tls-key: ") +
                                         error.what());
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
        socket.set_option(tcp::no_delay(true), error);  // NOLINT(bugprone-unused-return-value)
        if (workers_.connections < kMostConnections) {
          std::make_shared<Connection>(std::move(socket), tls_ ? &*tls_ : nullptr, workers_)
              ->Start();
        }
        return Accept();
      }
      // Out of descriptors, most likely: trying again at once would spin.
      pause_.expires_after(kAcceptPause);
      pause_.async_wait([this](error_code) { Accept(); });
    });
  }

  Address address_;
  Workers workers_;
  std::optional<asio::ssl::context> tls_;
  asio::io_context context_{1};
  tcp::acceptor acceptor_{context_};
  asio::steady_timer pause_{context_};
  std::thread thread_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<HttpServer>> HttpServer::Start(const Address& address,
                                                              const Certificate& certificate,
                                                              size_t largest_body, Handler handler,
                                                              Identifier identify) {
  auto server =
      std::make_unique<Server>(address, largest_body, std::move(handler), std::move(identify));
  if (!certificate.empty()) TREEFALL_TRY(server->UseTls(certificate));
  TREEFALL_TRY(server->Listen());
  return server;
}

}  // namespace treefall
