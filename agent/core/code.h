// What frames point at: code and source, described once and then known by a number and a hash.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "agent/core/outbox.h"
#include "agent/core/secret_names.h"
#include "agent/core/secret_values.h"

namespace treefall::agent {

class Source {
 public:
  // `line_ends` is treefall.v1.Source's. Text that `may_hold_secrets` is masked, and the secrets
  // found in it join `known`.
  Source(std::string text, std::vector<uint32_t> line_ends, bool may_hold_secrets,
         const SecretNames& names, SecretValues& known);

  // Masks these too, from now on. The hash changes if any is there.
  void Mask(const SecretValues& values);

  const std::string& hash() const { return hash_; }
  Definition& definition() { return definition_; }

 private:
  void Encode();

  std::string text_;
  const std::vector<uint32_t> line_ends_;
  std::vector<Range> prose_;
  std::string hash_;
  Definition definition_{spool::RecordKind::kSource};
};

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
};

// A language's agent may derive from this to keep more about it.
class Code {
 public:
  explicit Code(CodeFacts facts) : facts_(std::move(facts)) {}

  const CodeFacts& facts() const { return facts_; }

  // Brings the definition up to date with the source's hash, under a number never used before.
  // Callers take turns.
  Definition& Define();
  uint32_t number() const { return number_; }

 private:
  const CodeFacts facts_;
  uint32_t number_ = 0;
  std::string source_hash_;
  Definition definition_{spool::RecordKind::kCode};
};

}  // namespace treefall::agent
