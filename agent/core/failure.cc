#include "agent/core/failure.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include <algorithm>
#include <optional>
#include <protozero/pbf_reader.hpp>
#include <vector>

#include "agent/core/fields.h"
#include "common/messages/message_shape.h"
#include "common/messages/message_words.h"

namespace treefall::agent {
namespace {

using protozero::pbf_reader;

pbf_reader ReaderOf(std::string_view encoded) { return {encoded.data(), encoded.size()}; }

std::string_view TakeBytes(pbf_reader& message) {
  const protozero::data_view bytes = message.get_view();
  return {bytes.data(), bytes.size()};
}

// Returns the first string with this tag, or "".
std::string_view BytesField(std::string_view encoded, field::Tag tag) {
  pbf_reader message = ReaderOf(encoded);
  return message.next(tag) ? TakeBytes(message) : std::string_view();
}

// The hashes of a report's stacks. A crash also has the stacks of its other threads, which no
// exception refers to and which are never hashed.
class StackHashes {
 public:
  explicit StackHashes(std::span<const uint64_t> raw) : raw_(raw) {}

  bool are_raw() const { return !raw_.empty(); }
  void AddEncoded(std::string_view stack) {
    if (!are_raw()) stacks_.push_back({stack});
  }

  uint64_t Of(uint32_t index) {
    if (index < raw_.size()) return raw_[index];
    if (index >= stacks_.size()) return 0;
    Stack& stack = stacks_[index];
    if (!stack.hash) stack.hash = HashOfFrames(stack.encoded);
    return *stack.hash;
  }

 private:
  struct Stack {
    std::string_view encoded;
    std::optional<uint64_t> hash;
  };

  static uint64_t HashOfFrames(std::string_view encoded) {
    // The depth of a stack overflow differs from run to run. A key asks only whether it is deep.
    constexpr uint32_t kDeepStack = 256;
    StableHash hash;
    for (pbf_reader stack = ReaderOf(encoded); stack.next(field::stack::kFrames);) {
      for (pbf_reader frame = stack.get_message(); frame.next();) {
        hash.Add(frame.tag());
        if (frame.tag() == field::frame::kOmittedBefore) {
          hash.Add(std::min(frame.get_uint32(), kDeepStack));
        } else {
          const char* start = frame.data().data();
          frame.skip();
          hash.Add(std::string_view(start, frame.data().data()));
        }
      }
    }
    return hash.value();
  }

  std::span<const uint64_t> raw_;
  std::vector<Stack> stacks_;
};

// Adds an exception's type, stack and links to `site`, and its part of the message to `rest`.
void HashException(pbf_reader exception, StackHashes& stacks, bool has_fingerprint,
                   StableHash& site, StableHash& rest) {
  namespace tag = field::exception;
  std::string_view type, message;
  bool has_stack = false, is_group = false, is_stand_in = false;
  while (exception.next()) {
    switch (const field::Tag number = exception.tag()) {
      case tag::kType:
        site.Add(number).Add(type = TakeBytes(exception));
        break;
      case tag::kMessage:
        message = TakeBytes(exception);
        break;
      case tag::kStack:
        has_stack = true;
        site.Add(number).Add(stacks.Of(exception.get_uint32()));
        break;
      case tag::kChildren:
        is_group = true;
        [[fallthrough]];
      case tag::kModule:
        site.Add(number).Add(TakeBytes(exception));
        break;
      case tag::kStandIn:
        is_stand_in = true;
        [[fallthrough]];
      case tag::kCause:
      case tag::kContext:
      case tag::kSuppressContext:
        site.Add(number).Add(exception.get_uint32());
        break;
      case tag::kCrossings:
        for (pbf_reader crossing = exception.get_message(); crossing.next(field::crossing::kFrame);)
          site.Add(number).Add(crossing.get_uint32());
        break;
      default:
        exception.skip();
    }
  }
  if (is_group || type.ends_with("RemoteTraceback")) return;
  if (is_stand_in && type.empty()) {
    if (!has_fingerprint) rest.Add(MessageShape(message));
  } else if (is_stand_in) {
    rest.Add(message.substr(std::min(message.find("Assertion "), message.size())));
  } else if (!has_stack) {
    rest.Add(MessageShape(message));
  } else if (!stacks.are_raw()) {
    rest.Add(FixedWords(message, false));
  }
}

}  // namespace

StableHash& StableHash::Add(std::string_view bytes) {
  return Add(XXH3_64bits(bytes.data(), bytes.size()));
}

Failure::Failure(std::string_view report, uint64_t origin, std::span<const uint64_t> raw_stacks)
    : report_(report) {
  namespace tag = field::report;
  StableHash site, rest;
  StackHashes stacks(raw_stacks);
  bool has_fingerprint = false;
  std::string_view exceptions;  // The part of the report from the first exception to the last.
  rest.Add(origin);
  const char* start = report.data();
  for (pbf_reader fields = ReaderOf(report); fields.next(); start = fields.data().data()) {
    switch (const field::Tag number = fields.tag()) {
      case tag::kTime:
        time_unix_nanos_ = fields.get_sfixed64();
        break;
      case tag::kExceptions:
      case tag::kEnclosing:
        fields.skip();
        exceptions = {exceptions.empty() ? start : exceptions.data(), fields.data().data()};
        break;
      case tag::kStacks:
        stacks.AddEncoded(TakeBytes(fields));
        break;
      case tag::kLevel:
        rest.Add(number).Add(fields.get_uint32());
        break;
      case tag::kTags: {
        const std::string_view pair = TakeBytes(fields),
                               name = BytesField(pair, field::pair::kName);
        if (name == "service" || name == "route" || name == "task") rest.Add(number).Add(pair);
        break;
      }
      case tag::kFingerprint:
        has_fingerprint = true;
        [[fallthrough]];
      case tag::kMechanism:
      case tag::kOrigin:
      case tag::kTransaction:
        rest.Add(number).Add(TakeBytes(fields));
        break;
      default:
        fields.skip();
    }
  }
  for (pbf_reader fields = ReaderOf(exceptions); fields.next();) {
    if (fields.tag() == tag::kExceptions || fields.tag() == tag::kEnclosing) {
      site.Add(fields.tag());
      HashException(fields.get_message(), stacks, has_fingerprint, site, rest);
    } else {
      fields.skip();
    }
  }
  site_ = site.value();
  hash_ = rest.Add(site_).value();
}

uint64_t Failure::Shape() const {
  constexpr int kMaxExceptions = 16;
  StableHash hash;
  hash.Add(hash_);
  pbf_reader fields = ReaderOf(report_);
  for (int count = 0; count < kMaxExceptions && fields.next(field::report::kExceptions); ++count) {
    hash.Add(MessageShape(BytesField(TakeBytes(fields), field::exception::kMessage)));
  }
  return hash.value();
}

}  // namespace treefall::agent
