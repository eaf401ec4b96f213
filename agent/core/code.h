// What frames point at: code and source, described once and then known by a number and a hash.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "agent/core/outbox.h"
#include "common/masking/secrets.h"

namespace treefall::agent {

class Source {
 public:
  enum class Kind {
    kPublic,   // It is sent as it is.
    kPython,   // Secrets are in its literals and comments.
    kForeign,  // A template or another language, where they may be anywhere.
    kNative,   // As foreign, and perhaps C or C++.
  };

  // `line_ends` is treefall.v1.Source's. The text is masked, and the secrets found in it join
  // `known`.
  Source(std::string text, std::vector<uint32_t> line_ends, Kind kind, const SecretNames& names,
         SecretValues& known);

  // Masks these too, from now on. The hash changes if any is there.
  void Mask(const SecretValues& values);

  // What was masked in it at first. A translation may hold the same under a name that tells
  // nothing.
  const std::vector<std::string>& masked() const { return masked_; }

  const std::string& hash() const { return hash_; }
  Definition& definition() { return definition_; }

 private:
  void Encode();

  std::string text_;
  const std::vector<uint32_t> line_ends_;
  std::vector<ByteRange> prose_;
  std::vector<std::string> masked_;
  std::string hash_;
  Definition definition_{spool::RecordKind::kSource};
};

// The fields of treefall.v1.Ancestor. A map names its sources by their whole paths.
struct Ancestor {
  std::string path;
  std::shared_ptr<Source> text, source_map;
  uint32_t made_from = 0;
};

// The fields of treefall.v1.Instruction.
struct Instruction {
  uint32_t offset = 0;
  std::string operation;
  uint32_t argument = 0;
  std::vector<std::string> names;
  int32_t stack_effect = 0;
  std::optional<uint32_t> jump_target;
};

// As a part of a treefall.v1.Code.
std::string EncodeInstructions(std::span<const Instruction> instructions);

// The fields of treefall.v1.Code and its LineTable.
struct CodeFacts {
  std::string file, function, qualified_name, module;
  bool in_app = false;
  bool omit_columns = false;
  int32_t table_format = 0;
  int32_t first_line = 0;
  std::string table;
  std::vector<int32_t> positions;
  std::shared_ptr<Source> source;
  int32_t source_state = 0;
  std::vector<Ancestor> lineage;
  std::string instructions;  // From EncodeInstructions.
};

// A language's agent may derive from this to keep more about it.
class Code {
 public:
  explicit Code(CodeFacts facts);

  const CodeFacts& facts() const { return facts_; }
  // Its own source, and its lineage's texts and maps.
  const std::vector<Source*>& sources() const { return sources_; }

  // Brings the definition up to date with the sources' hashes, under a number never used before.
  // Callers take turns.
  Definition& Define();
  uint32_t number() const { return number_; }

 private:
  const CodeFacts facts_;
  uint32_t number_ = 0;
  std::vector<Source*> sources_;
  std::vector<std::string> hashes_;  // Of `sources_`, as `definition_` has them.
  Definition definition_{spool::RecordKind::kCode};
};

}  // namespace treefall::agent
