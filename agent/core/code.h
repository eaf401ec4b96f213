// The code objects and source texts that frames refer to. Each is encoded once. Reports then refer
// to code by its number, and code refers to a source by its hash.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "agent/core/spool_writer.h"
#include "common/masking/secrets.h"
#include "common/masking/source_masking.h"

namespace treefall::agent {

class Source {
 public:
  enum class Kind {
    kPublic,         // The text is sent unmasked.
    kPython,         // Secrets can be only in literals and comments.
    kOtherLanguage,  // In a template or another language, secrets can be anywhere.
    kNative,         // Like kOtherLanguage, but the text may be C or C++.
  };

  // Masks the text and adds the secrets found in it to `known`. `line_ends` is the field of
  // treefall.v1.Source.
  Source(std::string text, std::vector<uint32_t> line_ends, Kind kind, const SecretNames& names,
         SecretValues& known);

  // Masks `values` as well. The hash changes if the text contains any of them.
  void Mask(const SecretValues& values);

  // The constructor masks a statement that can fail by SecretNames::V1, to keep its issue's key.
  // A caller that knows the lines of a report's frames marks each with KeepKey, and then calls
  // MaskOtherStatements to have the current rules applied to the rest.
  void KeepKey(int line);
  void MaskOtherStatements();

  // The strings that the constructor masked. A translation of this source may hold the same strings
  // under names that do not look secret.
  const std::vector<std::string>& masked() const { return masked_; }

  const std::string& hash() const { return hash_; }
  Definition& definition() { return definition_; }

 private:
  struct Statement : KeyedStatement {
    bool has_failed = false;
    bool is_current = false;  // Which of the two forms `text_` has.
  };

  void Encode();

  std::string text_;
  const std::vector<uint32_t> line_ends_;
  std::vector<ByteRange> maskable_ranges_;
  std::vector<Statement> statements_;
  std::vector<std::string> masked_;
  std::string hash_;
  Definition definition_{spool::RecordKind::kSource};
};

// The fields of treefall.v1.Ancestor. The source map names its sources by absolute paths.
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

// Encodes the `instructions` field of a treefall.v1.Code.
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
  bool synthetic = false;
  std::optional<bool> v1_in_app;  // Encoded only if it differs from `in_app`.
};

// One function or module body. A language's agent may derive from this class to add fields.
class Code {
 public:
  explicit Code(CodeFacts facts);

  const CodeFacts& facts() const { return facts_; }
  // The code's source, and the texts and source maps of its lineage.
  const std::vector<Source*>& sources() const { return sources_; }

  // Returns the encoded record. On the first call, and whenever a source's hash has changed, the
  // code is encoded again under a new number. Not thread-safe, even for different objects.
  Definition& Define();
  uint32_t number() const { return number_; }
  // A hash of the record without its number, which is the same in every process. Set by Define.
  uint64_t identity() const { return identity_; }

 private:
  const CodeFacts facts_;
  uint32_t number_ = 0;
  uint64_t identity_ = 0;
  std::vector<Source*> sources_;
  std::vector<std::string> hashes_;  // The hashes of `sources_` that `definition_` contains.
  Definition definition_{spool::RecordKind::kCode};
};

}  // namespace treefall::agent
