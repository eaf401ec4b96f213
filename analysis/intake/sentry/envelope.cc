#include "analysis/intake/sentry/envelope.h"

#include <algorithm>
#include <utility>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"

namespace treefall::intake {
namespace {

constexpr size_t kMaxEnvelopeItems = 10'000;

std::string_view Take(std::string_view& body, size_t size) {
  const std::string_view taken = body.substr(0, size);
  body.remove_prefix(std::min(taken.size() + 1, body.size()));
  return taken;
}

absl::StatusOr<Json> TakeHeader(std::string_view& body, const std::string& whose) {
  const std::string_view line = Take(body, body.find('\n'));
  if (line.size() > kMaxEnvelopeHeaderBytes)
    return absl::InvalidArgumentError(whose + " header is over 64 KiB");
  absl::StatusOr<Json> header = Json::Parse(line);
  if (header.ok() && header->is_object()) return header;
  return absl::InvalidArgumentError(absl::StrCat(
      whose, " header is ", header.ok() ? "no JSON object" : header.status().message()));
}

absl::Status ReadInto(std::string_view body, Envelope& envelope) {
  TREEFALL_ASSIGN(envelope.header, TakeHeader(body, "the envelope's"));
  while (body.find_first_not_of(" \r\n") != body.npos) {
    if (envelope.items.size() == kMaxEnvelopeItems) {
      return absl::InvalidArgumentError(
          absl::StrCat("the envelope has over ", kMaxEnvelopeItems, " items"));
    }
    const std::string item = absl::StrCat("item ", envelope.items.size() + 1);
    TREEFALL_ASSIGN(const Json header, TakeHeader(body, item + "'s"));
    const Json& length = header["length"];
    const int64_t size = length.is_null()
                             ? static_cast<int64_t>(std::min(body.find('\n'), body.size()))
                             : length.Integer().value_or(-1);
    if (size < 0) return absl::InvalidArgumentError(item + "'s length is no number of bytes");
    if (size > std::ssize(body)) {
      return absl::InvalidArgumentError(
          absl::StrCat(item, " has ", body.size(), " bytes, and its length is ", size));
    }
    if (size < std::ssize(body) && body[size] != '\n') {
      return absl::InvalidArgumentError(item + " goes on past its length");
    }
    envelope.items.push_back({header["type"].text(), Take(body, size)});
  }
  return absl::OkStatus();
}

}  // namespace

Envelope ReadEnvelope(std::string_view body) {
  Envelope envelope;
  envelope.fault = ReadInto(body, envelope);
  return envelope;
}

}  // namespace treefall::intake
