#include "common/messages/message_words.h"

#include <algorithm>
#include <unordered_set>

#include "common/messages/message_shape.h"
#include "common/text/ascii.h"

namespace treefall {
namespace {

constexpr size_t kMaxFixedWords = 10;

// Words that programmers write in messages, and that a name, a product or a place is unlikely to
// be.
constexpr char kMessageWords[] =
    "above absent account address after age allowed already amount and are argument at attempts "
    "available bad balance batch be before below between blank blocked body bounds broken budget "
    "buffer busy by can cannot capacity category channel closed column config configuration "
    "conflict connection corrupt could count country coupon credentials credit currency customer "
    "data database date day deadline declined delivery denied deref dereference destination did "
    "disabled discount divide does down duplicate duration email empty end enough entry event "
    "exceeded exceeds exhausted exist exists expected expired failed fee few field file for "
    "forbidden format found from full funds greater has have header height hours id illegal in "
    "inactive incomplete incorrect index input insufficient into invalid inventory invoice is "
    "item key language large least left length less level limit line location locked long lost "
    "low malformed many match member method mismatch missing mode month more most must name needs "
    "negative never nil no not null number of offset on only operation or order out over overflow "
    "owner page parameter password path payload payment period permission phone plan port "
    "positive postcode price product quantity query queue quota range rate reached receiver "
    "recipient record reference refused region rejected request required requires reset response "
    "result role room route row schema seat sender service session short should signature size "
    "sku slot small source start state status stock street subscription such supplier table "
    "target tax template tenant than time timed timeout title to token too total transaction type "
    "unable unauthorized unavailable undefined unexpected unit unknown unreachable unsupported "
    "url user username value version was weight width with without wrong year yet zero zip zone";

bool IsMessageWord(std::string_view word) {
  static const auto* const kWords = [] {
    auto* words = new std::unordered_set<std::string_view>;
    for (std::string_view text = kMessageWords; !text.empty();) words->insert(TakeWord(text));
    return words;
  }();
  return kWords->contains(word);
}

}  // namespace

std::string_view TakeWord(std::string_view& text) {
  const auto is_word = [](char c) { return IsWordByte(c) || c == '$'; };
  const auto* start = std::ranges::find_if(text, is_word);
  const auto* end = std::find_if_not(start, text.end(), is_word);
  text = {end, text.end()};
  return {start, end};
}

void AppendWord(std::string_view word, std::string& words) {
  words.append(words.empty() ? "" : " ").append(word);
}

std::string FixedWords(std::string_view message, bool with_first_word) {
  const std::string shape = MessageShape(message);
  std::string_view text(shape);
  text = text.substr(0, std::min(text.find(": "), text.find('\n')));
  std::string words;
  const char* start = text.data();
  for (size_t count = 0; !text.empty() && count < kMaxFixedWords;) {
    const std::string_view word = TakeWord(text);
    const bool is_first = with_first_word && word.data() == start && !word.empty() &&
                          std::ranges::all_of(word, IsLower);
    std::string lower(word);
    std::ranges::transform(lower, lower.begin(), Lower);
    if (!is_first && !IsMessageWord(lower)) continue;
    AppendWord(lower, words);
    ++count;
  }
  return words;
}

}  // namespace treefall
