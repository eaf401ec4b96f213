// Splits text into words for searching, and into terms for an index.
//
// A word is a run of letters and digits. Words also split at camelCase boundaries, as in
// `ReadTimeoutError`, and around each character of a script without case, because such scripts may
// have no spaces. Case, the Unicode form of an accent and the length of white space are ignored.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "absl/functional/function_ref.h"

namespace treefall {

// Arbitrary bytes, normalized so that they can be searched or searched for.
class FoldedText {
 public:
  FoldedText() = default;
  explicit FoldedText(std::string_view text) { Assign(text); }

  // Replaces the text and reuses the memory, for a loop over many texts.
  void Assign(std::string_view text);

  const std::string& text() const { return text_; }

  // Drops the punctuation around the words, if there are words. A pasted `KeyError:` then matches.
  void Trim();

  // Whether the text contains `needle` as whole words. With `prefix`, the match may end inside a
  // word.
  bool Has(const FoldedText& needle, bool prefix) const;

  // Whether a match that starts or ends just before byte `at` would split a word.
  bool IsInsideWord(size_t at) const { return marks_[at] == Mark::kInside; }

  // Visits the terms under which to index the text, possibly with repeats. A term is a few bytes
  // long, and its only ASCII characters are lower-case letters and digits.
  void ForEachTerm(absl::FunctionRef<void(std::string_view)> visit) const;

  struct Probe {
    std::string term;
    bool prefix;  // Whether any term that starts with `term` matches.
  };
  // Returns terms to look up in an index, longest first. Every text that contains this text is
  // indexed under all of them.
  std::vector<Probe> Probes(bool prefix) const;

 private:
  // The role of each byte of the text. One more kGap marks the end.
  enum class Mark : uint8_t { kGap, kStart, kCamelBoundary, kInside };

  bool StartsRun(size_t at) const { return marks_[at] == Mark::kStart; }
  bool EndsRun(size_t at) const { return marks_[at] == Mark::kGap || StartsRun(at); }

  std::string text_;
  std::vector<Mark> marks_ = {Mark::kGap};
};

}  // namespace treefall
