#include "daemon/transport/http/http_server.h"

#include <spdlog/spdlog.h>
#include <sys/resource.h>

#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <optional>
#include <thread>

#include "common/exceptions.h"
#include "common/status_macros.h"
#include "daemon/service/drain.h"
#include "daemon/transport/http/connection.h"

namespace treefall {
namespace {

namespace asio = boost::asio;
using asio::ip::tcp;
using boost::system::error_code;

constexpr std::chrono::milliseconds kAcceptPause(100);
constexpr std::chrono::milliseconds kDrainCheckInterval(10);
// While draining, a connection that was opened or used this recently may have a request on its way.
// A stream gets the same time to send its end.
constexpr std::chrono::seconds kCloseDelay(1);

// Leaves a quarter of the file descriptors to the store and the gRPC port.
size_t MaxConnections() {
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  return std::min<size_t>(10'000, files.rlim_cur / 4 * 3);
}

class Server final : public HttpServer {
 public:
  Server(Address address, const HttpLimits& limits, const HttpHandler& handler)
      : address_(std::move(address)), all_{handler, limits} {}

  ~Server() override {
    if (thread_.joinable()) {
      Drain();
      thread_.join();
    }
    for (asio::thread_pool* pool : {&all_.readers, &all_.writers, &all_.scrapers}) pool->join();
  }

  void Drain() override {
    if (all_.is_draining.exchange(true)) return;
    // The wait lets the I/O thread read what has already arrived.
    asio::post(context_, [this] { ScheduleDrainCheck(Clock::now() + kDrainCheckInterval); });
  }

  absl::Status SetCertificate(const Certificate& certificate) override try {
    asio::ssl::context tls(asio::ssl::context::tls_server);
    SSL_CTX_set_min_proto_version(tls.native_handle(), TLS1_2_VERSION);
    tls.use_certificate_chain(asio::buffer(certificate.chain));
    tls.use_private_key(asio::buffer(certificate.key), asio::ssl::context::pem);
    // OpenSSL keeps the old context for as long as a connection uses it.
    const std::lock_guard lock(tls_mutex_);
    tls_.emplace(std::move(tls));
    return absl::OkStatus();
  } catch (const boost::system::system_error& error) {
    return absl::FailedPreconditionError(std::string("cannot use tls-cert and tls-key: ") +
                                         error.what());
  }

  absl::Status Listen() try {
    acceptor_ = tcp::acceptor(context_, {asio::ip::make_address(address_.ip), address_.port});
    acceptor_.non_blocking(true);
    address_.port = acceptor_.local_endpoint().port();
    Accept();
    thread_ = std::thread([this] { Run(); });
    return absl::OkStatus();
  } catch (const boost::system::system_error& error) {
    return ListenError(address_, "--http", error.code().value());
  }

  const Address& address() const override { return address_; }

 private:
  using Clock = HttpConnection::Clock;

  // An exception destroys the connection whose operation threw it, and no other.
  void Run() {
    const auto work = asio::make_work_guard(context_);
    while (!context_.stopped()) {
      const absl::Status status = CatchExceptions([this] {
        context_.run();
        return absl::OkStatus();
      });
      if (!status.ok()) spdlog::error("{}", std::string(status.message()));
    }
  }

  void Accept() {
    if (!acceptor_.is_open()) return;
    acceptor_.async_accept([this](error_code error, tcp::socket socket) {
      if (!error) {
        Accept();
        return Admit(std::move(socket));
      }
      // The process is probably out of file descriptors, so an immediate retry would spin.
      pause_.expires_after(kAcceptPause);
      pause_.async_wait([this](error_code) { Accept(); });
    });
  }

  void Admit(tcp::socket socket) {
    if (CountOpen() >= max_connections_) {
      if (all_.idle.empty()) return;
      all_.idle.front()->Close();
    }
    error_code ignored;
    socket.set_option(tcp::no_delay(true), ignored);  // NOLINT(bugprone-unused-return-value)
    const std::lock_guard lock(tls_mutex_);
    std::make_shared<HttpConnection>(std::move(socket), tls_ ? &*tls_ : nullptr, all_)->Start();
  }

  size_t CountOpen() const { return all_.idle.size() + all_.busy.size() + all_.streaming.size(); }

  // Closing the port resets the connections in its queue, so this accepts those first.
  void ClosePort() {
    error_code error;
    for (int left = tcp::acceptor::max_listen_connections; left > 0 && !error; --left) {
      if (tcp::socket socket = acceptor_.accept(error); !error) Admit(std::move(socket));
    }
    acceptor_.close();
  }

  void ScheduleDrainCheck(Clock::time_point start) {
    drain_timer_.expires_after(kDrainCheckInterval);
    drain_timer_.async_wait([this, start](error_code) { CheckDrain(start); });
  }

  void CheckDrain(Clock::time_point start) {
    // An accept that completed as the port closed has run by the next check.
    if (!acceptor_.is_open() && CountOpen() == 0 && all_.closed.empty()) return context_.stop();
    ScheduleDrainCheck(start);

    const Clock::time_point now = Clock::now();
    all_.are_queries_cancelled = now >= start + kQueryDrainTimeout;
    const bool is_overdue = now >= start + kDrainTimeout;
    if (is_overdue && !all_.busy.empty()) {
      spdlog::warn("closing {} HTTP requests that did not finish in {} s", all_.busy.size(),
                   kDrainTimeout.count());
      while (!all_.busy.empty()) all_.busy.front()->Close();
    }
    while (!all_.streaming.empty() &&
           (is_overdue || now >= std::max(start, all_.streaming.front()->since()) + kCloseDelay)) {
      all_.streaming.front()->Close();
    }
    if (acceptor_.is_open()) {
      if (all_.busy.empty() || all_.busy.front()->since() > start) ClosePort();
      return;
    }
    for (HttpConnection* idle : HttpConnections::List(all_.idle)) {
      if (is_overdue || (now >= idle->since() + kCloseDelay && !idle->HasUnreadInput()))
        idle->Close();
    }
  }

  Address address_;
  const size_t max_connections_ = MaxConnections();
  HttpConnections all_;
  std::mutex tls_mutex_;
  std::optional<asio::ssl::context> tls_;
  asio::io_context context_{1};
  tcp::acceptor acceptor_{context_};
  asio::steady_timer pause_{context_}, drain_timer_{context_};
  std::thread thread_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<HttpServer>> HttpServer::Start(const Address& address,
                                                              const Certificate& certificate,
                                                              const HttpLimits& limits,
                                                              const HttpHandler& handler) {
  auto server = std::make_unique<Server>(address, limits, handler);
  if (!certificate.empty()) TREEFALL_TRY(server->SetCertificate(certificate));
  TREEFALL_TRY(server->Listen());
  return server;
}

}  // namespace treefall
