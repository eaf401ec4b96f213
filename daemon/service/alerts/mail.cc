#include "daemon/service/alerts/mail.h"

#include <algorithm>
#include <map>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "absl/time/time.h"
#include "common/text/unicode.h"
#include "daemon/service/alerts/message_text.h"

namespace treefall::alerts {
namespace {

// This covers the greeting, TLS and the login too.
constexpr long kMailConnectSeconds = 60;
// RFC 5321, 4.5.3.2.6: a client that gives up sooner after the data is likely to send a copy.
constexpr long kMailReplySeconds = 600;
constexpr long kMailSessionSeconds = 3 * kMailReplySeconds;

// Returns short printable ASCII unchanged, and other text as RFC 2047 encoded words, one per line.
std::string EncodeHeader(std::string_view text) {
  constexpr size_t kMaxPlainBytes = 900, kBytesPerWord = 39;
  const auto is_plain = [](char c) { return c >= ' ' && c <= '~'; };
  if (std::ranges::all_of(text, is_plain) && text.size() < kMaxPlainBytes &&
      text.find("=?") == text.npos) {
    return std::string(text);
  }
  std::vector<std::string> words;
  while (!text.empty()) {
    const std::string part(Utf8Prefix(text, kBytesPerWord));
    words.push_back(absl::StrCat("=?UTF-8?B?", absl::Base64Escape(part), "?="));
    text.remove_prefix(part.size());
  }
  return absl::StrJoin(words, "\r\n ");
}

std::string FormatMail(const Rule& rule, const Message& message, const std::string& base_url) {
  std::string body =
      message.is_summary() ? absl::StrCat(Title(message), "\r\n", base_url, "/\r\n\r\n") : "";
  for (const Notice& notice : message.notices()) {
    absl::StrAppend(&body, Headline(notice), "\r\n", ErrorText(notice), "\r\n",
                    LocationAndCount(notice), "\r\n", LinkOf(notice, base_url), "\r\n\r\n");
  }
  const absl::Time time = absl::FromUnixNanos(message.made_unix_nanos());
  std::string mail = absl::StrCat(
      "From: Treefall <", rule.mail.from, ">\r\nTo: ", absl::StrJoin(rule.to, ",\r\n "),
      "\r\nSubject: ", EncodeHeader("[Treefall] " + Title(message)),
      "\r\nDate: ", absl::FormatTime("%a, %d %b %Y %H:%M:%S +0000", time, absl::UTCTimeZone()),
      "\r\nMessage-ID: <", message.id(), rule.mail.from.substr(rule.mail.from.find('@')),
      ">\r\nAuto-Submitted: auto-generated\r\nMIME-Version: 1.0\r\n"
      "Content-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: base64\r\n\r\n");
  constexpr size_t kBytesPerLine = 57;
  for (size_t at = 0; at < body.size(); at += kBytesPerLine) {
    absl::StrAppend(&mail, absl::Base64Escape(body.substr(at, kBytesPerLine)), "\r\n");
  }
  return mail;
}

struct SmtpReply {
  bool IsPositive() const { return code / 100 == 2; }
  // 530 asks for TLS or a login. The message can still go once the settings are corrected.
  bool IsRefusal() const { return code >= 500 && code != 530; }

  int code = 0;  // 0 if there was no reply.
  std::string line;
};

// The replies of one SMTP session. libcurl reports only the last, so they are read from its trace.
struct SmtpSession {
  enum class Step { kOpening, kSender, kRecipient, kData, kQuit };

  void OnCommand(std::string_view command) {
    if (command.starts_with("STARTTLS")) has_tried_tls = true;
    if (command.starts_with("AUTH ")) has_tried_login = true;
    if (command.starts_with("MAIL FROM:")) step = Step::kSender;
    if (command.starts_with("RCPT TO:")) step = Step::kRecipient;
    if (command == "DATA\r\n") step = Step::kData;
    if (command == "QUIT\r\n") step = Step::kQuit;
  }

  void OnReply(std::string line) {
    absl::StripTrailingAsciiWhitespace(&line);
    SmtpReply reply{.line = OneLine(line)};
    const bool is_last_line = line.size() == 3 || (line.size() > 3 && line[3] == ' ');
    if (!is_last_line || !absl::SimpleAtoi(line.substr(0, 3), &reply.code)) return;
    const bool is_error = reply.code >= 400;
    if (step == Step::kOpening) {
      // The reply to a login could repeat it.
      if (has_tried_login) reply.line = absl::StrCat(reply.code, " to the login");
      opening = is_error ? std::move(reply) : SmtpReply();
    } else if (step == Step::kRecipient) {
      recipients.push_back(reply);
    } else if ((step == Step::kSender && is_error) || (step == Step::kData && reply.code != 354)) {
      message = std::move(reply);
    }
  }

  // The reply that decides what became of the message for one recipient.
  const SmtpReply& ReplyFor(size_t index) const {
    return index < recipients.size() && !recipients[index].IsPositive() ? recipients[index]
                                                                        : message;
  }
  bool HasOpened() const { return message.code != 0 || !recipients.empty(); }

  Step step = Step::kOpening;
  bool has_tried_tls = false, has_tried_login = false;
  SmtpReply opening;  // The error that ended the session before MAIL FROM.
  std::vector<SmtpReply> recipients;
  SmtpReply message;  // The reply to the data, or an error for the sender.
  std::string error;  // From libcurl.
};

SmtpSession RunSession(const MailServer& server, curl_usessl tls,
                       const std::vector<std::string>& to, const std::string& mail,
                       Cancellation& cancellation) {
  SmtpSession session;
  Transfer transfer(server.url, server.ca, mail, cancellation);
  transfer.Set(CURLOPT_CONNECTTIMEOUT, kMailConnectSeconds);
  transfer.Set(CURLOPT_SERVER_RESPONSE_TIMEOUT, kMailReplySeconds);
  transfer.Set(CURLOPT_TIMEOUT, kMailSessionSeconds);
  transfer.Set(CURLOPT_UPLOAD, 1L);
  transfer.Set(CURLOPT_MAIL_FROM, server.from.c_str());
  transfer.SetList(CURLOPT_MAIL_RCPT, to);
  transfer.Set(CURLOPT_MAIL_RCPT_ALLLOWFAILS, 1L);
  transfer.Set(CURLOPT_USE_SSL, static_cast<long>(tls));
  if (tls == CURLUSESSL_TRY) {
    transfer.Set(CURLOPT_SSL_VERIFYPEER, 0L);
    transfer.Set(CURLOPT_SSL_VERIFYHOST, 0L);
  }
  if (!server.user.empty()) {
    transfer.Set(CURLOPT_USERNAME, server.user.c_str());
    transfer.Set(CURLOPT_PASSWORD, server.password.c_str());
  }
  transfer.Set(CURLOPT_VERBOSE, 1L);
  transfer.Set(CURLOPT_DEBUGDATA, &session);
  transfer.Set(
      CURLOPT_DEBUGFUNCTION, +[](CURL*, curl_infotype type, char* text, size_t size, void* data) {
        if (type == CURLINFO_HEADER_OUT) static_cast<SmtpSession*>(data)->OnCommand({text, size});
        if (type == CURLINFO_HEADER_IN) static_cast<SmtpSession*>(data)->OnReply({text, size});
        return 0;
      });
  session.error = transfer.Run([&] { return session.step == SmtpSession::Step::kQuit; });
  return session;
}

// Without a login or a CA, TLS is opportunistic, as it is between mail servers (RFC 7435): any
// certificate is better than plain text, and plain text is better than no alert.
bool NeedsVerifiedTls(const MailServer& server) {
  return server.url.starts_with("smtps:") || !server.ca.empty() || !server.user.empty() ||
         !Url(server.url).Get(CURLUPART_USER).empty();
}

Outcome OutcomeOfSession(const SmtpSession& session, const std::vector<std::string>& to) {
  const auto describe = [&](const SmtpReply& reply) {
    return reply.code != 0 ? "the mail server answered " + reply.line
                           : "cannot send to the mail server: " + session.error;
  };
  if (!session.HasOpened())
    return {.retry_cause = describe(session.opening), .is_receiver_down = true};
  Outcome outcome;
  std::map<std::pair<bool, std::string>, std::vector<std::string>> failed;
  for (size_t i = 0; i < to.size(); ++i) {
    const SmtpReply& reply = session.ReplyFor(i);
    if (reply.IsPositive() || reply.IsRefusal()) outcome.finished_recipients.push_back(to[i]);
    if (reply.IsPositive()) {
      outcome.is_accepted = true;
    } else {
      failed[{reply.IsRefusal(), describe(reply)}].push_back(to[i]);
    }
  }
  for (const auto& [failure, addresses] : failed) {
    const auto& [is_refusal, cause] = failure;
    AddCause(absl::StrCat(cause, " (for ", OneLine(absl::StrJoin(addresses, ", ")), ")"),
             is_refusal ? outcome.refusal : outcome.retry_cause);
  }
  return outcome;
}

}  // namespace

Outcome SendMail(const Rule& rule, const Message& message, const std::string& base_url,
                 Cancellation& cancellation) {
  std::vector<std::string> to = rule.to;
  for (const std::string& address : message.finished_recipients()) std::erase(to, address);
  if (to.empty()) return {};
  const std::string mail = FormatMail(rule, message, base_url);
  const curl_usessl tls = NeedsVerifiedTls(rule.mail) ? CURLUSESSL_ALL : CURLUSESSL_TRY;
  SmtpSession session = RunSession(rule.mail, tls, to, mail, cancellation);
  if (!session.HasOpened() && tls == CURLUSESSL_TRY && session.has_tried_tls) {
    session = RunSession(rule.mail, CURLUSESSL_NONE, to, mail, cancellation);
  }
  return OutcomeOfSession(session, to);
}

}  // namespace treefall::alerts
