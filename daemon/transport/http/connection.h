// One connection of the HTTP port: reads its requests, runs them, and writes the responses.
#pragma once

#include <atomic>
#include <boost/asio/thread_pool.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/string_body.hpp>
#include <chrono>
#include <functional>
#include <list>
#include <memory>
#include <thread>

#include "daemon/transport/http/body_budget.h"
#include "daemon/transport/http/http_server.h"
#include "daemon/transport/http/maybe_tls_stream.h"

namespace treefall {

class HttpConnection;

// What the connections of one server share.
struct HttpConnections {
  const HttpHandler& handler;
  const HttpLimits limits;
  std::atomic<bool> is_draining = false, are_queries_cancelled = false;
  // The writers mostly wait for a commit, and one commit serves them all.
  boost::asio::thread_pool readers{8}, writers{32}, scrapers{1};

  // Only the I/O thread uses the rest. Each connection is in one list, and the oldest is first.
  using List = std::list<HttpConnection*>;
  List idle;  // These have no request under way.
  List busy, streaming, closed;
  BodyBudget bodies{limits.max_body_bytes};
};

// It lives as long as an operation on it is pending, and only the I/O thread destroys it.
class HttpConnection : public std::enable_shared_from_this<HttpConnection> {
 public:
  using Clock = std::chrono::steady_clock;

  // `tls` may be null.
  HttpConnection(boost::asio::ip::tcp::socket socket, boost::asio::ssl::context* tls,
                 HttpConnections& all);
  HttpConnection(const HttpConnection&) = delete;
  HttpConnection& operator=(const HttpConnection&) = delete;
  ~HttpConnection();

  void Start();
  // Makes the pending operation fail, and moves the connection to the `closed` list.
  void Close();

  // When the connection entered its list.
  Clock::time_point since() const { return since_; }
  bool HasUnreadInput();

 private:
  using Error = boost::system::error_code;

  // A body that allocates as its bytes arrive, and does not trust Content-Length.
  struct Body : boost::beast::http::string_body {
    // NOLINTBEGIN(readability-identifier-naming): Beast names these.
    struct reader : boost::beast::http::string_body::reader {
      using boost::beast::http::string_body::reader::reader;
      static void init(const boost::optional<uint64_t>&, Error& error) { error = {}; }
    };
    // NOLINTEND(readability-identifier-naming)
  };

  int descriptor() { return stream_.tcp().socket().native_handle(); }
  void MoveTo(HttpConnections::List& list);
  // 0 means no limit.
  void SetTimeout(std::chrono::nanoseconds timeout);
  // Sets the size that this connection's body counts for, and returns whether it fits.
  bool ChargeBody(size_t bytes);

  void AwaitRequest();
  void ReadRequest();
  void ReadSome();
  void ReadHead();
  void ReadBody();
  void Refuse(HttpResponse refusal);
  void Dispatch(Error error);
  HttpResponse Handle(const HttpRequest& request) const;
  // Returns a test for a CancellationScope, which another thread may call while it has the request.
  std::function<bool()> WatchClient(const std::atomic<bool>& is_stopping);

  void Write(HttpResponse response, bool keep_alive);
  // Writes `framing` and then `body`. It calls `then` only if that succeeds.
  void Send(std::string framing, std::string body, std::function<void()> then);
  void FinishResponse(bool keep_alive);
  void Discard();

  void StartStream(std::function<void(const HttpResponse::Writer&)> body, bool keep_alive);
  // Runs on the stream's thread, and blocks until the part is sent or the connection fails.
  bool SendPart(std::string_view part);
  bool IsChunked() const { return parser_->get().version() >= 11; }

  MaybeTlsStream stream_;
  HttpConnections& all_;
  HttpConnections::List* list_;
  const HttpConnections::List::iterator position_;
  Clock::time_point since_ = Clock::now();
  HttpRequest request_;  // Its method is empty until the headers have arrived.
  HttpHandler::Sender sender_;
  size_t charged_bytes_ = 0;
  boost::beast::flat_buffer buffer_;
  std::optional<boost::beast::http::request_parser<Body>> parser_;
  std::string out_framing_, out_body_;
  std::jthread stream_thread_;
};

}  // namespace treefall
