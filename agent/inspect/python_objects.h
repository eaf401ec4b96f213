// Reads CPython objects from another process's memory, in which any address may be invalid.
#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "absl/container/node_hash_map.h"
#include "agent/core/encoder.h"
#include "agent/inspect/python_layout.h"
#include "agent/inspect/target.h"

namespace treefall::inspect {

class PythonObjects {
 public:
  // The arguments must outlive this object. Secret values that Show finds are added to `secrets`.
  PythonObjects(Memory& memory, const PythonLayout& layout, const agent::TextRules& rules,
                SecretValues& secrets)
      : memory_(memory), layout_(layout), rules_(rules), secrets_(secrets) {}

  // `test` says whether the module of this name is the application's. Until it is set, none is.
  void SetInAppTest(std::function<bool(const std::string&)> test) { is_in_app_ = std::move(test); }
  // Show then writes a task with this name.
  void SetName(uint64_t object, std::string name) { object_names_[object] = std::move(name); }

  // Returns the name of the object's type if that is built in, such as "str", otherwise "".
  std::string_view BuiltinType(uint64_t object);
  // Returns the name of any type. Only a type that is written in C has its module in its name.
  std::string_view TypeName(uint64_t object) { return TypeOf(object).name; }
  // Whether the object's type or one of its bases has this name.
  bool IsA(uint64_t object, std::string_view type_name);
  // Returns the text of a string that many objects share, such as the name of an attribute, or "".
  const std::string& Name(uint64_t string);

  // Each returns at most `limit` characters or items, and nothing for an object of another type.
  std::optional<std::string> String(uint64_t object, size_t limit);
  std::optional<std::string> Bytes(uint64_t object, size_t limit);
  std::vector<uint64_t> Items(uint64_t tuple_or_list, size_t limit);
  std::vector<uint64_t> DequeItems(uint64_t deque, size_t limit);
  std::vector<uint64_t> Members(uint64_t set, size_t limit);
  std::vector<std::pair<uint64_t, uint64_t>> Entries(uint64_t dict, size_t limit);
  // Returns the value of a string key among the first entries of a dict, or 0.
  uint64_t Lookup(uint64_t dict, std::string_view key);
  // Returns nothing unless the object is an int that fits.
  std::optional<int64_t> Int64(uint64_t object);

  using Fields = std::vector<std::pair<std::string, uint64_t>>;
  // Returns the slots and the first attributes of an instance of a class that is written in Python.
  Fields FieldsOf(uint64_t object);
  // Returns a slot or an attribute of an instance of any class, or 0.
  uint64_t Field(uint64_t object, std::string_view name);
  // Returns the value of a `ContextVar` in a `Context`, or 0 if it is not set.
  uint64_t ContextValue(uint64_t context, uint64_t variable);

  // Formats a simple value as repr() does, an instance of the application's class or of a record as
  // its class and fields, and any other object as its type. It may stop early once past the size
  // limit for a local. The value is masked if `name` is the name of a secret.
  std::string Show(std::string_view name, uint64_t object);

 private:
  struct Type {
    std::string name;
    bool is_builtin = false;
    bool is_plain = false;  // Its only built-in base is `object`.
    Fields slots;           // Their names and offsets.
  };
  using Pairs = std::vector<std::pair<uint64_t, uint64_t>>;

  Type ReadType(uint64_t address);
  // `values` is the array that holds the values if the keys are shared, and otherwise 0.
  Pairs EntriesOfKeys(uint64_t keys, uint64_t values, size_t limit);
  Pairs AttributesOf(uint64_t object, size_t limit);
  bool ShowsFields(uint64_t type);
  void AppendObject(uint64_t object, int depth, std::string& out);
  void AppendFields(const std::string& type, Fields fields, int depth, std::string& out);
  std::optional<std::string> PathText(uint64_t path);
  const Type& TypeOf(uint64_t object);
  void Append(std::string_view name, uint64_t object, int depth, std::string& out);
  void LearnSecrets(uint64_t object, bool is_sure, int depth);
  void AppendContainer(std::string_view type, uint64_t object, int depth, std::string& out);
  std::optional<std::string> Integer(uint64_t object);
  std::optional<std::pair<bool, unsigned __int128>> SignAndMagnitude(uint64_t integer);
  size_t MaxTextBytes() const { return rules_.limits.local_bytes + agent::kMaskingMargin; }

  Memory& memory_;
  const PythonLayout& layout_;
  const agent::TextRules& rules_;
  SecretValues& secrets_;
  absl::node_hash_map<uint64_t, Type> types_;
  absl::flat_hash_map<uint64_t, std::vector<std::string>> bases_;  // By the address of a type.
  absl::node_hash_map<uint64_t, std::string> names_;
  absl::flat_hash_map<uint64_t, std::string> object_names_;
  absl::flat_hash_map<uint64_t, bool> shows_fields_;  // By the address of a type.
  std::function<bool(const std::string&)> is_in_app_;
};

}  // namespace treefall::inspect
