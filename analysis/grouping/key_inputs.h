// What keys read from a report besides its types and stacks: parts of messages, the service and the
// route. Keys are computed once for each pattern, so these are reduced to what stays the same when
// a failure repeats, and the pattern's outline holds the result.
#pragma once

#include <cstdint>
#include <set>
#include <string>
#include <string_view>

#include "absl/container/flat_hash_map.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// The part of an exception's message that any key may need. The outline has it as the `message`.
//   an exception with no frames   the message's shape
//   a message with no fingerprint its shape
//   a failed assertion            its condition
//   another cause of a crash      its kind, and the fixed words of its text
//   Python with frames            nothing, since the statement says more
//   raised by a Java library      the application's class that it names, if any
//   other languages               the message's fixed words
std::string KeyMessage(const v1::Report& report, const v1::Exception& exception);

// What KeyMessage gives for a process that was read just before another process killed it.
inline constexpr std::string_view kKilledFromOutside = "killed";

// An exception with no frames has the language of the report's other frames.
std::string_view LanguageOf(const v1::Report& report, const v1::Exception& exception);

// Whether the exception stands for a message that a program reported.
inline bool IsMessage(const v1::Exception& exception) {
  return exception.stand_in() && exception.type().empty();
}

// Whether the exception only carries the text of a pool worker's traceback.
bool IsRemoteTraceback(const v1::Exception& exception);

// The tag "service", or "".
std::string_view ServiceOf(const v1::Report& report);
// The route or task that was running, or "".
std::string_view TransactionOf(const v1::Report& report);

// A fact that varies more than those above. Few keys need one, and it would multiply the patterns
// of all the others, so an outline has it only after IssuesOf has asked for it.
struct KeyDetail {
  enum class Form {
    kShape,       // The shape of the exception's message.
    kUnminified,  // The words of the message that a minifier cannot have changed.
    kPathPrefix,  // The first word of the request's path, such as "/orders".
  };

  auto operator<=>(const KeyDetail&) const = default;

  uint32_t exception = 0;
  Form form = Form::kShape;
};

// Returns the entry for the outline's `details`.
v1::Pair MakeKeyDetail(const v1::Report& report, KeyDetail detail);

// Reads the details of an outline, which must outlive this object.
class OutlineDetails {
 public:
  explicit OutlineDetails(const v1::Report& outline);

  // Returns null, and adds the detail to missing(), if the outline does not have it.
  const std::string* Find(KeyDetail detail);
  const std::set<KeyDetail>& missing() const { return missing_; }

 private:
  absl::flat_hash_map<std::string, const std::string*> values_;
  std::set<KeyDetail> missing_;
};

}  // namespace treefall
