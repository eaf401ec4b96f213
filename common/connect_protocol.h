// What the daemon and its clients share of the Connect protocol, which carries the RPCs over
// HTTP/1.1. Its specification is at https://connectrpc.com/docs/protocol.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace treefall::connect_protocol {

inline constexpr char kUnaryType[] = "application/proto";
inline constexpr char kStreamType[] = "application/connect+proto";
// The trailing metadata that has the v1::ErrorReason, and the header that a unary call sends it in.
inline constexpr char kReasonKey[] = "treefall-reason";
inline constexpr char kReasonHeader[] = "trailer-treefall-reason";

struct Code {
  std::string_view name;
  unsigned http_status;
};

// Indexed by gRPC's status code.
inline constexpr std::array<Code, 17> kCodes = {{{"", 200},
                                                 {"canceled", 499},
                                                 {"unknown", 500},
                                                 {"invalid_argument", 400},
                                                 {"deadline_exceeded", 504},
                                                 {"not_found", 404},
                                                 {"already_exists", 409},
                                                 {"permission_denied", 403},
                                                 {"resource_exhausted", 429},
                                                 {"failed_precondition", 400},
                                                 {"aborted", 409},
                                                 {"out_of_range", 400},
                                                 {"unimplemented", 501},
                                                 {"internal", 500},
                                                 {"unavailable", 503},
                                                 {"data_loss", 500},
                                                 {"unauthenticated", 401}}};

// One message of a stream. The length is big-endian.
//   0       1        5
//   +-------+--------+------------------+
//   | flags | length | message (length) |
//   +-------+--------+------------------+
struct Envelope {
  static constexpr uint8_t kCompressed = 1;
  static constexpr uint8_t kEndOfStream = 2;  // The message is JSON, with any error.

  // Removes the first envelope from `bytes`, if all of it is there.
  static std::optional<Envelope> Take(std::string_view& bytes) {
    constexpr size_t kHeaderBytes = 5;
    if (bytes.size() < kHeaderBytes) return std::nullopt;
    size_t length = 0;
    for (const char byte : bytes.substr(1, 4)) length = length << 8 | static_cast<uint8_t>(byte);
    if (bytes.size() - kHeaderBytes < length) return std::nullopt;
    const Envelope envelope{static_cast<uint8_t>(bytes[0]), bytes.substr(kHeaderBytes, length)};
    bytes.remove_prefix(kHeaderBytes + length);
    return envelope;
  }

  std::string Encode() const {
    std::string bytes(1, static_cast<char>(flags));
    for (const int shift : {24, 16, 8, 0}) bytes += static_cast<char>(message.size() >> shift);
    return bytes.append(message);
  }

  uint8_t flags;
  std::string_view message;
};

// Whether a Content-Type header has that media type, with or without parameters.
inline bool HasType(std::string_view header, std::string_view type) {
  return header.substr(0, header.find_first_of("; ")) == type;
}

}  // namespace treefall::connect_protocol
