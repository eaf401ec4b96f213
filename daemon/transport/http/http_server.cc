// The only file that includes Boost.
#include "daemon/transport/http/http_server.h"

#include <atomic>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/ssl/stream.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/thread_pool.hpp>
#include <boost/asio/write.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/core/tcp_stream.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/read.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>
#include <map>
#include <optional>
#include <thread>

#include "absl/strings/ascii.h"
#include "common/status_macros.h"
#include "storage/model/cancellation.h"

namespace treefall {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;
using asio::ip::tcp;
using boost::system::error_code;

constexpr std::chrono::seconds kRequestTimeout(60);
constexpr std::chrono::milliseconds kAcceptPause(100);
constexpr uint32_t kMaxHeaderBytes = 32 << 10;
constexpr size_t kReadThreads = 8;
// These threads mostly wait for a commit, and one commit serves them all.
constexpr size_t kWriteThreads = 32;
constexpr std::chrono::seconds kLingerTimeout(5);
constexpr size_t kMaxConnections = 10'000;
constexpr size_t kReadBufferBytes = size_t{32} << 10;

// A body that allocates as its bytes arrive, and does not trust Content-Length.
struct Body : http::string_body {
  // NOLINTBEGIN(readability-identifier-naming): Beast names these.
  struct reader : http::string_body::reader {
    using http::string_body::reader::reader;
    static void init(const boost::optional<uint64_t>&, error_code& error) { error = {}; }
  };
  // NOLINTEND(readability-identifier-naming)
};

// One stream type for plain and TLS connections, so that Beast's templates are compiled once.
class MaybeTlsStream {
 public:
  using Tcp = boost::beast::tcp_stream;
  using executor_type = Tcp::executor_type;

  // `tls` may be null.
  MaybeTlsStream(asio::ip::tcp::socket socket, asio::ssl::context* tls) : tcp_(std::move(socket)) {
    if (tls != nullptr) tls_.emplace(tcp_, *tls);
  }

  Tcp& tcp() { return tcp_; }
  // Null for a plain connection.
  asio::ssl::stream<Tcp&>* tls() { return tls_ ? &*tls_ : nullptr; }
  void DropTls() { tls_.reset(); }

  // NOLINTBEGIN(readability-identifier-naming): Asio names these.
  executor_type get_executor() { return tcp_.get_executor(); }

  template <typename Buffers, typename Handler>
  void async_read_some(const Buffers& buffers, Handler&& handler) {
    if (tls_) return tls_->async_read_some(buffers, std::forward<Handler>(handler));
    tcp_.async_read_some(buffers, std::forward<Handler>(handler));
  }

  template <typename Buffers, typename Handler>
  void async_write_some(const Buffers& buffers, Handler&& handler) {
    if (tls_) return tls_->async_write_some(buffers, std::forward<Handler>(handler));
    tcp_.async_write_some(buffers, std::forward<Handler>(handler));
  }
  // NOLINTEND(readability-identifier-naming)

 private:
  Tcp tcp_;
  std::optional<asio::ssl::stream<Tcp&>> tls_;
};

// Bounds the memory of the bodies that are arriving or waiting, in total and for each sender. Not
// thread-safe.
class BodyBudget {
 public:
  explicit BodyBudget(size_t max_body_bytes) : max_body_bytes_(max_body_bytes) {}

  // Changes a body's size from `before` to `after`, and returns whether it is within the limits.
  bool Resize(const HttpHandler::Sender& sender, size_t before, size_t after) {
    total_bytes_ += after - before;
    const size_t sender_bytes = by_sender_[sender] += after - before;
    if (sender_bytes == 0) by_sender_.erase(sender);
    const size_t extra = after <= kSmallBodyBytes ? kShareBytes : 0;
    return after <= kTinyBodyBytes ||
           (sender_bytes <= (sender ? max_body_bytes_ : 0) + kShareBytes + extra &&
            total_bytes_ <= max_body_bytes_ + 4 * kShareBytes + 2 * extra);
  }

 private:
  static constexpr size_t kShareBytes = size_t{8} << 20;
  // Small bodies have higher limits, so that a few large ones cannot keep them out.
  static constexpr size_t kSmallBodyBytes = size_t{256} << 10;
  // Tiny bodies, such as that of a sign-in, are always accepted.
  static constexpr size_t kTinyBodyBytes = size_t{2} << 10;

  const size_t max_body_bytes_;
  size_t total_bytes_ = 0;
  std::map<HttpHandler::Sender, size_t> by_sender_;
};

// What every connection shares.
struct Workers {
  const HttpHandler& handler;
  const size_t max_body_bytes;
  std::atomic<bool> is_stopping = false;
  // Only the I/O thread uses these two.
  size_t connections = 0;
  BodyBudget bodies{max_body_bytes};
  asio::thread_pool readers{kReadThreads}, writers{kWriteThreads};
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
    ChargeBody(0);
  }

  void Start() {
    if (stream_.tls() == nullptr) return Read();
    stream_.tcp().expires_after(kRequestTimeout);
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
  // Sets the size that this connection's body counts for, and returns whether it fits.
  bool ChargeBody(size_t bytes) {
    return workers_.bodies.Resize(sender_, std::exchange(charged_bytes_, bytes), bytes);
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
    sender_ = has_body ? workers_.handler.IdentifySender(request_) : std::nullopt;
    if (!parser_->is_done()) buffer_.reserve(kReadBufferBytes);
  }

  void Read() {
    parser_.emplace().body_limit(workers_.max_body_bytes);
    parser_->header_limit(kMaxHeaderBytes);
    parser_->eager(true);
    request_ = {};
    stream_.tcp().expires_after(kRequestTimeout);
    ReadSome();
  }

  void ReadSome() {
    http::async_read_some(
        stream_, buffer_, *parser_, [self = shared_from_this()](error_code error, size_t) {
          if (!error && self->request_.method.empty()) self->ReadHead();
          if (!error && !self->ChargeBody(self->parser_->get().body().size())) {
            return self->Refuse({.status = 429,
                                 .body = self->sender_ ? "the daemon is busy\n"
                                                       : "the daemon has no room for this body "
                                                         "with no valid token in the headers\n",
                                 .headers = {{"Retry-After", "1"}}});
          }
          error || self->parser_->is_done() ? self->Dispatch(error) : self->ReadBody();
        });
  }

  void ReadBody() {
    if (!boost::beast::iequals(parser_->get()[http::field::expect], "100-continue"))
      return ReadSome();
    parser_->get().erase(http::field::expect);
    constexpr std::string_view kContinue = "HTTP/1.1 100 Continue\r\n\r\n";
    asio::async_write(stream_, asio::buffer(kContinue.data(), kContinue.size()),
                      [self = shared_from_this()](error_code error, size_t) {
                        if (!error) self->ReadSome();
                      });
  }

  // Reads and drops input. Closing with unread data would reset the connection before the sender
  // has the response.
  void Discard() {
    buffer_.clear();
    stream_.tcp().async_read_some(buffer_.prepare(kMaxHeaderBytes),
                                  [self = shared_from_this()](error_code error, size_t) {
                                    if (!error) self->Discard();
                                  });
  }

  void Refuse(HttpResponse refusal) {
    std::string().swap(parser_->get().body());
    OpenToAllSites(refusal);
    Write(std::move(refusal), false);
  }

  void Dispatch(error_code error) {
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
    const HttpHandler::Executor executor = workers_.handler.ExecutorFor(request);
    if (executor == HttpHandler::Executor::kIoThread) {
      return Write(workers_.handler.Handle(request), parsed.keep_alive());
    }
    asio::thread_pool& pool =
        executor == HttpHandler::Executor::kWritePool ? workers_.writers : workers_.readers;
    asio::post(pool, [self = shared_from_this(), request = std::move(request)]() mutable {
      Work(std::move(self), request);
    });
  }

  // Runs on a pool thread. It hands the connection back, so that only the I/O thread destroys it.
  static void Work(std::shared_ptr<Connection> self, const HttpRequest& request) {
    Workers& workers = self->workers_;
    const CancellationScope scope([&] { return workers.is_stopping.load(); });
    HttpResponse response = workers.handler.Handle(request);
    const auto executor = self->stream_.get_executor();
    asio::post(executor, [self = std::move(self), response = std::move(response)]() mutable {
      self->Write(std::move(response), self->parser_->get().keep_alive());
    });
  }

  void Write(HttpResponse response, bool keep_alive) {
    ChargeBody(0);
    response_ = {};
    response_.result(response.status);
    response_.version(parser_->get().version());
    response_.keep_alive(keep_alive);
    response_.set(http::field::content_type, response.content_type);
    response_.set("X-Content-Type-Options", "nosniff");
    for (const auto& [name, value] : response.headers) response_.set(name, value);
    if (response.status != 304) response_.content_length(response.body.size());
    if (parser_->get().method() != http::verb::head) response_.body() = std::move(response.body);
    stream_.tcp().expires_after(kRequestTimeout);
    http::async_write(stream_, response_,
                      [self = shared_from_this(), keep_alive](error_code error, size_t) {
                        if (error) return;
                        std::string().swap(self->response_.body());
                        if (keep_alive) return self->Read();
                        shutdown(self->stream_.tcp().socket().native_handle(), SHUT_WR);
                        self->stream_.tcp().expires_after(kLingerTimeout);
                        self->Discard();
                      });
  }

  MaybeTlsStream stream_;
  Workers& workers_;
  HttpRequest request_;  // Its method is empty until the headers have arrived.
  HttpHandler::Sender sender_;
  size_t charged_bytes_ = 0;
  boost::beast::flat_buffer buffer_;
  std::optional<http::request_parser<Body>> parser_;
  http::response<http::string_body> response_;
};

class Server final : public HttpServer {
 public:
  Server(Address address, size_t max_body_bytes, const HttpHandler& handler)
      : address_(std::move(address)), workers_{handler, max_body_bytes} {}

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
        if (workers_.connections < kMaxConnections) {
          std::make_shared<Connection>(std::move(socket), tls_ ? &*tls_ : nullptr, workers_)
              ->Start();
        }
        return Accept();
      }
      // The process is probably out of file descriptors, so an immediate retry would spin.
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
                                                              size_t max_body_bytes,
                                                              const HttpHandler& handler) {
  auto server = std::make_unique<Server>(address, max_body_bytes, handler);
  if (!certificate.empty()) TREEFALL_TRY(server->UseTls(certificate));
  TREEFALL_TRY(server->Listen());
  return server;
}

}  // namespace treefall
