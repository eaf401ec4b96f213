// What a word of a query is, and the terms under which an index files text.
//
// Words are runs of letters and digits. They also part at the humps of `ReadTimeoutError`, and
// around each character of a script with no case, as those may have no spaces either. Case, the
// form of an accent and the length of white space do not count.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "absl/functional/function_ref.h"

namespace treefall {

// Any bytes, ready to be searched or searched for.
class FoldedText {
 public:
  FoldedText() = default;
  explicit FoldedText(std::string_view text) { Assign(text); }

  // Keeps its memory, for a loop over many texts.
  void Assign(std::string_view text);

  const std::string& text() const { return text_; }

  // Drops the punctuation around its words, if it has any: a pasted `KeyError:` is that type.
  void Trim();

  // Whether `needle` stands in it and cuts no word. With `prefix`, it may cut one at its end.
  bool Has(const FoldedText& needle, bool prefix) const;

  // Whether a needle that starts or ends before this byte would cut a word.
  bool IsInsideWord(size_t at) const { return marks_[at] == Mark::kInside; }

  // Visits the terms to file it under, some of them twice. A term is a few bytes long, and has no
  // ASCII but lower-case letters and digits.
  void ForEachTerm(absl::FunctionRef<void(std::string_view)> visit) const;

  struct Probe {
    std::string term;
    bool prefix;  // Any term that starts so will do.
  };
  // Terms that every text which Has this one is filed under, the most telling first.
  std::vector<Probe> Probes(bool prefix) const;

 private:
  // What a byte is, or for the end of the text kGap.
  enum class Mark : uint8_t { kGap, kStart, kHump, kInside };

  bool StartsRun(size_t at) const { return marks_[at] == Mark::kStart; }
  bool EndsRun(size_t at) const { return marks_[at] == Mark::kGap || StartsRun(at); }

  std::string text_;
  std::vector<Mark> marks_ = {Mark::kGap};
};

}  // namespace treefall
