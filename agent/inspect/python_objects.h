#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "agent/core/encoder.h"
#include "agent/inspect/python_layout.h"
#include "agent/inspect/target.h"

namespace treefall::inspect {

// Reads CPython's objects out of its memory. Any address may be wrong. The arguments must outlive
// it.
class PythonObjects {
 public:
  // The secrets that it meets join `secrets`.
  PythonObjects(Memory& memory, const PythonLayout& layout, const agent::TextRules& rules,
                SecretValues& secrets)
      : memory_(memory), layout_(layout), rules_(rules), secrets_(secrets) {}

  // The name of its type if that is built in, such as "str". Else empty.
  std::string_view BuiltinType(uint64_t object);

  // Each gives at most `most` characters or items, and nothing for another type.
  std::optional<std::string> String(uint64_t object, size_t most);
  std::optional<std::string> Bytes(uint64_t object, size_t most);
  std::vector<uint64_t> Items(uint64_t tuple_or_list, size_t most);
  std::vector<std::pair<uint64_t, uint64_t>> Entries(uint64_t dict, size_t most);

  // As Python would write it if it is simple, and else as its type. It may stop early, once it is
  // past the limit for a local. The value of a secret `name` is masked.
  std::string Show(std::string_view name, uint64_t object);

 private:
  struct Type {
    std::string name;
    bool is_builtin = false;
  };

  const Type& TypeOf(uint64_t object);
  void Append(std::string_view name, uint64_t object, int depth, std::string& out);
  void Learn(uint64_t object, bool is_sure, int depth);
  void AppendContainer(std::string_view type, uint64_t object, int depth, std::string& out);
  std::optional<std::string> Integer(uint64_t object);
  size_t Room() const { return rules_.limits.local_bytes + agent::kMaskingMargin; }

  Memory& memory_;
  const PythonLayout& layout_;
  const agent::TextRules& rules_;
  SecretValues& secrets_;
  std::map<uint64_t, Type> types_;
};

}  // namespace treefall::inspect
