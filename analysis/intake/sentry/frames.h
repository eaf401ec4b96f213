#pragma once

#include <optional>
#include <span>
#include <string>

#include "analysis/intake/excerpts.h"
#include "analysis/json/reader.h"

namespace treefall::foreign {

// Adds an event's stacks to its report. Both must outlive it.
class SentryStacks {
 public:
  SentryStacks(const Json& event, v1::Report& report);

  // The index of the new stack, if there are any frames.
  std::optional<uint32_t> Add(const Json& stacktrace,
                              google::protobuf::RepeatedPtrField<v1::Locals>& locals);

 private:
  void ReadFrame(const Json& sent, v1::Frame& frame);
  void ReadContext(const Json& sent, v1::Frame& frame);
  void ReadAddress(const Json& sent, bool is_innermost, v1::Frame& frame) const;

  struct Image {
    uint64_t start, end;
    const Json* sent;
  };

  const std::string platform_;
  v1::Report& report_;
  Excerpts excerpts_;
  std::map<std::string, std::string> debug_ids_;  // By file.
  std::map<uint64_t, Image> images_;              // By end.
};

// Of a list, or of an object that has one as `values`.
std::span<const Json> ValuesOf(const Json& json);

// On one line, with secrets masked. Python's SDK has made each string a repr already.
std::string Shown(const Json& value, bool is_python = false);

// Adds the exceptions and the threads.
void AddExceptions(const Json& event, v1::Report& report);

}  // namespace treefall::foreign
