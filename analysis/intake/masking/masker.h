// Masks the secrets in a finished report, by the rules that the agents use.
// docs/reference/secrets.md lists them for users.
#pragma once

#include <functional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/masking/secrets.h"
#include "treefall/v1/report.pb.h"

namespace treefall::intake {

// Remembers the secrets that it finds, and masks those values in all its other texts. So each
// report needs a masker of its own. Not thread-safe. The constructors' arguments must outlive it.
class Masker {
 public:
  // Adds the parts of a fingerprint that are made from a report's texts, once those are masked.
  using AddFingerprint = std::function<void(v1::Report&)>;

  // If `applied` is set, the sender has had its say about all that those rules find, and only what
  // `names` finds beyond them is masked.
  explicit Masker(const SecretNames& names, const SecretNames* applied = nullptr)
      : names_(names), applied_(applied) {}
  // Also masks the values that `outer` has found, as in the resource that several reports share.
  explicit Masker(const Masker* outer) : names_(outer->names_), outer_(outer) {}

  // Masks every text of the report and of its `sources`, which get new hashes. Where version 1 of
  // the issue keys read a text that is now masked, the report keeps a hash in its place.
  void Mask(v1::Report& report, const AddFingerprint& add_fingerprint = nullptr);

  // Remembers the secrets in a named value that is not in the report, but that a message may quote.
  void Learn(std::string_view name, std::string_view value);

  std::string Masked(std::string_view text);

 private:
  // A text is changed only when the secrets of all the others are known.
  struct Pending {
    std::string* text;
    std::vector<ByteRange> secrets;
  };

  void AddException(v1::Exception& exception);
  void AddLocals(google::protobuf::RepeatedPtrField<v1::Locals>& all);
  void AddPairs(google::protobuf::RepeatedPtrField<v1::Pair>& pairs);
  void AddValue(std::string_view name, std::string& value);
  void AddText(std::string& text);
  void AddLines(std::span<std::string* const> lines);
  void MaskNames(v1::Report& report);
  void MaskName(std::string& name);
  void MaskSources(v1::Report& report);

  std::vector<ByteRange> FindShapes(std::string_view text);
  std::vector<ByteRange> FindInValue(std::string_view name, std::string_view value);
  bool IsLeftToSender(std::string_view name, std::string_view value) const;
  void Remember(std::string_view value, Secrecy secrecy);
  void FindValues(std::string_view text, std::vector<ByteRange>& found) const;
  void Replace(std::vector<ByteRange>& secrets, std::string& text);

  const SecretNames& names_;
  const SecretNames* const applied_ = nullptr;
  const Masker* const outer_ = nullptr;
  SecretValues values_;
  std::vector<Pending> pending_;
  bool has_masked_ = false;
};

}  // namespace treefall::intake
