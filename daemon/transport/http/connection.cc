#include "daemon/transport/http/connection.h"

#include <netinet/tcp.h>
#include <poll.h>
#include <spdlog/spdlog.h>

#include <boost/asio/post.hpp>
#include <boost/asio/write.hpp>
#include <boost/beast/http/read.hpp>
#include <future>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "common/exceptions.h"
#include "storage/model/cancellation.h"

namespace treefall {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;

constexpr std::chrono::seconds kHttpRequestTimeout(60);
constexpr std::chrono::seconds kLingerTimeout(5);
constexpr std::chrono::milliseconds kClientCheckInterval(100);
constexpr uint32_t kMaxHeaderBytes = 32 << 10;
constexpr size_t kIdleBufferBytes = size_t{1} << 10;
constexpr size_t kReadBufferBytes = size_t{32} << 10;
// Each stream holds a thread.
constexpr size_t kMaxStreams = 256;
constexpr int kStreamKeepaliveSeconds = 60;

// The status line and the headers. `version` is 10 or 11.
std::string HeadOf(const HttpResponse& response, unsigned version, bool keep_alive) {
  std::string head = absl::StrCat(
      version >= 11 ? "HTTP/1.1 " : "HTTP/1.0 ", response.status, " ",
      std::string(http::obsolete_reason(http::int_to_status(response.status))),
      "\r\nContent-Type: ", response.content_type, "\r\nX-Content-Type-Options: nosniff\r\n");
  if (keep_alive != (version >= 11))
    absl::StrAppend(&head, "Connection: ", keep_alive ? "keep-alive" : "close", "\r\n");
  for (const auto& [name, value] : response.headers) {
    absl::StrAppend(&head, name, ": ", absl::StrReplaceAll(value, {{"\r", " "}, {"\n", " "}}),
                    "\r\n");
  }
  if (response.stream) {
    // Without this header, nginx holds the parts back until its buffer is full.
    head += "X-Accel-Buffering: no\r\n";
    if (version >= 11) head += "Transfer-Encoding: chunked\r\n";
  } else if (response.status != 304) {
    absl::StrAppend(&head, "Content-Length: ", response.body.size(), "\r\n");
  }
  return head + "\r\n";
}

}  // namespace

HttpConnection::HttpConnection(asio::ip::tcp::socket socket, asio::ssl::context* tls,
                               HttpConnections& all)
    : stream_(std::move(socket), tls),
      all_(all),
      list_(&all.idle),
      position_(list_->insert(list_->end(), this)) {}

HttpConnection::~HttpConnection() {
  list_->erase(position_);
  if (charged_bytes_ > 0) ChargeBody(0);
}

void HttpConnection::Start() {
  if (stream_.tls() == nullptr) return AwaitRequest();
  SetTimeout(kHttpRequestTimeout);
  stream_.tls()->async_handshake(
      asio::ssl::stream_base::server, [self = shared_from_this()](Error error) {
        if (!error) return self->AwaitRequest();
        if (ERR_GET_REASON(error.value()) != SSL_R_HTTP_REQUEST) return;
        self->stream_.DropTls();
        self->parser_.emplace();
        self->Write({400, "this port speaks TLS; use https://\n"}, false);
      });
}

void HttpConnection::Close() {
  // The descriptor stays open, because another thread may be watching it.
  shutdown(descriptor(), SHUT_RDWR);
  MoveTo(all_.closed);
}

bool HttpConnection::HasUnreadInput() {
  Error ignored;
  return stream_.tcp().socket().available(ignored) > 0;
}

void HttpConnection::MoveTo(HttpConnections::List& list) {
  if (list_ == &all_.closed) return;
  list.splice(list.end(), *std::exchange(list_, &list), position_);
  since_ = Clock::now();
}

void HttpConnection::SetTimeout(std::chrono::nanoseconds timeout) {
  timeout.count() > 0 ? stream_.tcp().expires_after(timeout) : stream_.tcp().expires_never();
}

bool HttpConnection::ChargeBody(size_t bytes) {
  const bool fits = all_.bodies.Resize(sender_, charged_bytes_, bytes);
  charged_bytes_ = bytes;
  return fits;
}

void HttpConnection::AwaitRequest() {
  if (buffer_.size() > 0) return ReadRequest();
  MoveTo(all_.idle);
  SetTimeout(all_.limits.idle_timeout);
  stream_.async_read_some(buffer_.prepare(kIdleBufferBytes),
                          [self = shared_from_this()](Error error, size_t bytes) {
                            self->buffer_.commit(bytes);
                            if (!error) self->ReadRequest();
                          });
}

void HttpConnection::ReadRequest() {
  MoveTo(all_.busy);
  parser_.emplace().body_limit(all_.limits.max_body_bytes);
  parser_->header_limit(kMaxHeaderBytes);
  parser_->eager(true);
  request_ = {};
  SetTimeout(kHttpRequestTimeout);
  ReadSome();
}

void HttpConnection::ReadSome() {
  http::async_read_some(
      stream_, buffer_, *parser_, [self = shared_from_this()](Error error, size_t) {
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

void HttpConnection::ReadHead() {
  const auto& parsed = parser_->get();
  request_ = {.method = parsed.method() == http::verb::head ? "GET"
                                                            : std::string(parsed.method_string())};
  request_.SetTarget(std::string(parsed.target()));
  request_.path = all_.handler.RewritePath(std::move(request_.path));
  for (const auto& field : parsed) {
    request_.headers[absl::AsciiStrToLower(std::string(field.name_string()))] =
        std::string(field.value());
  }
  const bool has_body = !parser_->is_done() || !parsed.body().empty();
  sender_ = has_body ? all_.handler.IdentifySender(request_) : std::nullopt;
  if (!parser_->is_done()) buffer_.reserve(kReadBufferBytes);
}

void HttpConnection::ReadBody() {
  if (!boost::beast::iequals(parser_->get()[http::field::expect], "100-continue"))
    return ReadSome();
  parser_->get().erase(http::field::expect);
  Send("HTTP/1.1 100 Continue\r\n\r\n", "", [this] { ReadSome(); });
}

void HttpConnection::Refuse(HttpResponse refusal) {
  std::string().swap(parser_->get().body());
  OpenToAllSites(refusal);
  Write(std::move(refusal), false);
}

void HttpConnection::Dispatch(Error error) {
  if (error == http::error::body_limit)
    return Refuse({413, "the body is over the daemon's max-request-bytes\n"});
  if (error == http::error::header_limit) return Write({431, "the headers are too large\n"}, false);
  if (error == http::error::end_of_stream) return;
  if (error.category() == make_error_code(http::error::bad_method).category()) {
    return Write({400, "this port speaks HTTP/1.1; agents and the CLI need its address as a URL\n"},
                 false);
  }
  if (error) return;

  using enum HttpHandler::Executor;
  buffer_.shrink_to_fit();
  HttpRequest request = std::move(request_);
  request.body = std::move(parser_->get().body());
  const HttpHandler::Executor executor = all_.handler.ExecutorFor(request);
  if (executor == kIoThread) return Write(Handle(request), parser_->get().keep_alive());
  asio::thread_pool& pool = executor == kWritePool  ? all_.writers
                            : executor == kReadPool ? all_.readers
                                                    : all_.scrapers;
  // A sender may close its side as soon as it has sent its report.
  auto is_cancelled = executor == kWritePool ? nullptr : WatchClient(all_.are_queries_cancelled);
  asio::post(pool, [self = shared_from_this(), request = std::move(request),
                    is_cancelled = std::move(is_cancelled)]() mutable {
    const CancellationScope scope(std::move(is_cancelled));
    HttpResponse response = self->Handle(request);
    const auto io_thread = self->stream_.get_executor();
    asio::post(io_thread, [self = std::move(self), response = std::move(response)]() mutable {
      self->Write(std::move(response), self->parser_->get().keep_alive());
    });
  });
}

HttpResponse HttpConnection::Handle(const HttpRequest& request) const {
  HttpResponse response;
  const absl::Status status = CatchExceptions([&] {
    if (CancellationScope::IsCancelled()) return absl::CancelledError("the query was cancelled");
    response = all_.handler.Handle(request);
    return absl::OkStatus();
  });
  if (status.ok()) return response;
  return FailureOf(status, absl::StrCat(status.message(), "\n"), response.content_type);
}

// A client that only closed its sending side looks the same as one that has gone. The first check
// is put off, so that such a client still gets a quick answer.
std::function<bool()> HttpConnection::WatchClient(const std::atomic<bool>& is_stopping) {
  return [&is_stopping, client = pollfd{descriptor(), POLLRDHUP, 0}, has_gone = false,
          checked = Clock::now()]() mutable {
    if (!has_gone && Clock::now() >= checked + kClientCheckInterval) {
      checked = Clock::now();
      has_gone = poll(&client, 1, 0) > 0;
    }
    return has_gone || is_stopping;
  };
}

void HttpConnection::Write(HttpResponse response, bool keep_alive) {
  ChargeBody(0);
  const bool has_body = parser_->get().method() != http::verb::head;
  if (response.stream && all_.streaming.size() >= kMaxStreams) {
    response = {.status = 503,
                .body = "the daemon is busy with other streams; try again later\n",
                .headers = {{"Retry-After", "1"}}};
  }
  // In HTTP/1.0, only the end of the connection can mark the end of a stream.
  keep_alive = keep_alive && !all_.is_draining && (!response.stream || IsChunked());
  std::string head = HeadOf(response, parser_->get().version(), keep_alive);
  SetTimeout(kHttpRequestTimeout);
  if (response.stream && has_body) {
    MoveTo(all_.streaming);
    return Send(std::move(head), "",
                [this, keep_alive, body = std::move(response.stream)]() mutable {
                  StartStream(std::move(body), keep_alive);
                });
  }
  Send(std::move(head), has_body ? std::move(response.body) : "",
       [this, keep_alive] { FinishResponse(keep_alive); });
}

void HttpConnection::Send(std::string framing, std::string body, std::function<void()> then) {
  out_framing_ = std::move(framing);
  out_body_ = std::move(body);
  const std::array<asio::const_buffer, 2> buffers{asio::buffer(out_framing_),
                                                  asio::buffer(out_body_)};
  asio::async_write(stream_, buffers,
                    [self = shared_from_this(), then = std::move(then)](Error error, size_t) {
                      std::string().swap(self->out_body_);
                      if (!error) then();
                    });
}

void HttpConnection::FinishResponse(bool keep_alive) {
  if (keep_alive) return AwaitRequest();
  MoveTo(all_.idle);
  shutdown(descriptor(), SHUT_WR);
  SetTimeout(kLingerTimeout);
  Discard();
}

// Reads and drops input. Closing with unread data would reset the connection before the sender has
// the response.
void HttpConnection::Discard() {
  buffer_.clear();
  stream_.tcp().async_read_some(buffer_.prepare(kMaxHeaderBytes),
                                [self = shared_from_this()](Error error, size_t) {
                                  if (!error) self->Discard();
                                });
}

void HttpConnection::StartStream(std::function<void(const HttpResponse::Writer&)> body,
                                 bool keep_alive) {
  // Keepalive probes free the thread of a quiet stream whose client's host has vanished.
  const int on = 1;
  setsockopt(descriptor(), SOL_SOCKET, SO_KEEPALIVE, &on, sizeof(on));
  setsockopt(descriptor(), IPPROTO_TCP, TCP_KEEPIDLE, &kStreamKeepaliveSeconds, sizeof(int));
  stream_thread_ = std::jthread([this, self = shared_from_this(), body = std::move(body),
                                 keep_alive,
                                 is_cancelled = WatchClient(all_.is_draining)]() mutable {
    bool is_open = true;
    const CancellationScope scope([&] { return !is_open || is_cancelled(); });
    const absl::Status status = CatchExceptions([&] {
      body([&](std::string_view part) { return is_open = is_open && SendPart(part); });
      return absl::OkStatus();
    });
    if (!status.ok()) spdlog::error("{}", std::string(status.message()));
    // Without the last chunk, the client can tell that the body is not whole.
    const bool is_whole = is_open && status.ok();
    asio::post(stream_.get_executor(), [this, self = std::move(self), is_whole, keep_alive] {
      stream_thread_.join();
      if (!is_whole) return;
      SetTimeout(kHttpRequestTimeout);
      Send(IsChunked() ? "0\r\n\r\n" : "", "", [this, keep_alive] { FinishResponse(keep_alive); });
    });
  });
}

bool HttpConnection::SendPart(std::string_view part) {
  if (part.empty()) return true;  // An empty chunk would end the body.
  // However the write ends, the I/O thread then destroys the promise, which ends the wait.
  auto pending = std::make_shared<std::promise<void>>();
  const std::future<void> end = pending->get_future();
  bool is_sent = false;
  asio::post(stream_.get_executor(), [&, pending = std::move(pending)] {
    SetTimeout(all_.limits.idle_timeout);
    Send(IsChunked() ? absl::StrCat(absl::Hex(part.size()), "\r\n") : "",
         std::string(part).append(IsChunked() ? "\r\n" : ""),
         [&is_sent, pending] { is_sent = true; });
  });
  end.wait();
  return is_sent;
}

}  // namespace treefall
