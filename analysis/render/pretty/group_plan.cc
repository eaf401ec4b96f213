#include "analysis/render/pretty/group_plan.h"

#include <fmt/format.h>

#include <algorithm>
#include <utility>

#include "absl/container/flat_hash_map.h"
#include "absl/hash/hash.h"
#include "analysis/render/common/facts.h"
#include "analysis/render/pretty/page.h"

namespace treefall {
namespace {

// A node lists up to kMaxCaptionItems distinct messages. If it has more, it lists only a preview.
constexpr size_t kMaxCaptionItems = 100;
constexpr size_t kCaptionPreviewItems = 5;
constexpr int kMaxListedNotes = 8;
constexpr int kMaxComparedCauses = 8;
constexpr size_t kMaxListedBytes = 800;
constexpr int kMaxListedCells = 200;

std::string_view Prefix(std::string_view text) { return text.substr(0, kMaxListedBytes); }

TextLine Listed(std::string_view text) {
  return TextLine(Style::kPlain, Prefix(text)).Shortened(kMaxListedCells);
}

bool IsListedWhole(std::string_view text) {
  return text.size() <= kMaxListedCells / 4 && text.find('\n') == std::string_view::npos;
}

std::string HeadingOf(const v1::Exception& exception, uint32_t number) {
  const std::string_view type = Prefix(exception.type());
  const uint64_t members = uint64_t{exception.children_omitted()} + exception.children_size();
  if (members > 0) return fmt::format("{} of {}", type, GroupDigits(members));
  return number == 0 ? fmt::format("Its member {}", type) : fmt::format("#{} {}", number, type);
}

// A set of exceptions with equal keys: the first of them, and their number.
struct Bucket {
  uint32_t first;
  uint64_t count = 0;
};

std::vector<Bucket> Classify(const std::vector<uint32_t>& exceptions, const auto& key_of) {
  std::vector<Bucket> buckets;
  absl::flat_hash_map<size_t, size_t> by_key;
  for (const uint32_t index : exceptions) {
    const auto [known, added] = by_key.try_emplace(key_of(index), buckets.size());
    if (added) buckets.push_back({index});
    ++buckets[known->second].count;
  }
  return buckets;
}

class Planner {
 public:
  Planner(const v1::Report& report, const std::vector<uint32_t>& numbers, bool list_all)
      : report_(report), numbers_(numbers), list_all_(list_all) {}

  GroupPlan Plan(const GroupTree& group, bool below_root) && {
    for (size_t node = 0; node < group.exceptions.size(); ++node) {
      std::vector<uint32_t> exceptions = group.exceptions[node];
      std::ranges::sort(exceptions, {}, [&](uint32_t i) { return std::pair(numbers_[i], i); });
      exceptions.erase(std::unique(exceptions.begin(), exceptions.end()), exceptions.end());
      plan_.captions.push_back(CaptionOf(exceptions));
      if (node > 0 || !below_root) AddSections(exceptions, plan_.captions.back().wrapper);
    }
    return std::move(plan_);
  }

 private:
  const v1::Exception& At(uint32_t index) const {
    return report_.exceptions(static_cast<int>(index));
  }

  const v1::Frame& InnermostOf(const v1::Exception& exception) const {
    if (!exception.has_stack()) return v1::Frame::default_instance();
    const auto& frames = report_.stacks(static_cast<int>(exception.stack())).frames();
    return frames.empty() ? v1::Frame::default_instance() : *frames.rbegin();
  }

  size_t HashCauses(uint32_t index) const {
    size_t hash = 0;
    std::optional<uint32_t> older = Predecessor(At(index));
    for (int i = 0; older && i < kMaxComparedCauses; ++i, older = Predecessor(At(*older))) {
      const v1::Frame& frame = InnermostOf(At(*older));
      hash = absl::HashOf(hash, Prefix(At(*older).type()), Prefix(frame.file()), frame.line());
    }
    return hash;
  }

  size_t HashNotes(uint32_t index) const {
    size_t hash = 0;
    for (int i = 0; i < std::min(At(index).notes_size(), kMaxListedNotes); ++i) {
      hash = absl::HashOf(hash, Prefix(At(index).notes(i)));
    }
    return hash;
  }

  Caption CaptionOf(const std::vector<uint32_t>& exceptions) const {
    const std::vector<Bucket> buckets = Classify(exceptions, [&](uint32_t index) {
      return absl::HashOf(Prefix(At(index).message()), HashNotes(index), HashCauses(index));
    });
    Caption caption;
    caption.wrapper = !exceptions.empty() && std::ranges::all_of(exceptions, [&](uint32_t index) {
      return At(index).children_size() == 1 && At(index).children_omitted() == 0;
    });
    const size_t listed =
        list_all_ || buckets.size() <= kMaxCaptionItems ? buckets.size() : kCaptionPreviewItems;
    for (size_t i = 0; i < listed; ++i) {
      caption.items.push_back(ItemOf(buckets[i], buckets.size() > 1));
    }
    if (listed < buckets.size()) {
      caption.rest = {Style::kFaint, fmt::format("and {} more messages, which --all-frames lists",
                                                 GroupDigits(buckets.size() - listed))};
    }
    return caption;
  }

  Caption::Item ItemOf(const Bucket& bucket, bool among_others) const {
    const v1::Exception& exception = At(bucket.first);
    Caption::Item item{numbers_[bucket.first], Listed(exception.message()), bucket.count};
    if (!exception.children().empty()) return item;
    const auto remark = [&](const TextLine& words) {
      item.text.Add(Style::kPlain, item.text.empty() ? "" : "  ").Add(words);
    };
    if (const std::optional<uint32_t> older = Predecessor(exception)) {
      remark(
          {Style::kFaint, fmt::format("({} {})", exception.has_cause() ? "from" : "while handling",
                                      Prefix(At(*older).type()))});
    }
    if (const std::string_view task = TaskOf(exception);
        among_others && bucket.count == 1 && !task.empty()) {
      item.task.Add(Style::kFaint, "task ").Add(Style::kKeyword, Prefix(task));
    }
    if (exception.children_omitted() > 0) remark({Style::kWarning, "(members cut by a limit)"});
    for (int i = 0; i < std::min(exception.notes_size(), kMaxListedNotes); ++i) {
      item.notes.push_back(TextLine(Style::kAccent, "note: ").Add(Listed(exception.notes(i))));
    }
    return item;
  }

  static bool SaysMoreThanFrames(const v1::Exception& exception) {
    return exception.has_cause() || exception.has_context() || !exception.notes().empty() ||
           exception.has_syntax_error() || !exception.suggestion().empty();
  }

  void AddSections(const std::vector<uint32_t>& exceptions, bool wrappers) {
    std::vector<uint32_t> with_sections;
    for (const uint32_t index : exceptions) {
      if (wrappers && !Predecessor(At(index)) && At(index).notes().empty()) {
        wrapper_of_.try_emplace(At(index).children(0), index);
      } else {
        with_sections.push_back(index);
      }
    }
    const auto key_of = [&](uint32_t index) {
      return absl::HashOf(HashCauses(index), At(index).children().empty() ? 0 : HashNotes(index));
    };
    for (const Bucket& bucket : Classify(with_sections, key_of)) AddSection(bucket);
  }

  void AddSection(const Bucket& bucket) {
    const v1::Exception& exception = At(bucket.first);
    Section section{.exception = bucket.first};
    bool raised = exception.has_stack() || (bucket.first == 0 && !report_.enclosing().empty());
    for (uint32_t inner = bucket.first; auto wrapper = wrapper_of_.extract(inner);) {
      inner = wrapper.mapped();
      section.wrappers.push_back(inner);
      raised = raised || At(inner).has_stack() || (inner == 0 && !report_.enclosing().empty());
    }
    if (!raised && !SaysMoreThanFrames(exception) && IsListedWhole(exception.message())) return;
    std::ranges::reverse(section.wrappers);

    const uint32_t number = numbers_[bucket.first];
    section.reference = number == 0 ? "above" : fmt::format("in #{}", number);
    section.heading = HeadingOf(exception, number);
    if (bucket.count > 1) {
      section.heading += fmt::format(", the first of {} alike", GroupDigits(bucket.count));
    }
    plan_.sections.push_back(std::move(section));
  }

  const v1::Report& report_;
  const std::vector<uint32_t>& numbers_;
  bool list_all_;
  GroupPlan plan_;
  // Maps a member to the single-member group around it, if that group has no section.
  absl::flat_hash_map<uint32_t, uint32_t> wrapper_of_;
};

}  // namespace

std::optional<uint32_t> Predecessor(const v1::Exception& exception) {
  if (exception.has_cause()) return exception.cause();
  if (exception.has_context() && !exception.suppress_context()) return exception.context();
  return std::nullopt;
}

GroupPlan PlanGroup(const v1::Report& report, const GroupTree& group,
                    const std::vector<uint32_t>& numbers, bool below_root, bool list_all) {
  return Planner(report, numbers, list_all).Plan(group, below_root);
}

}  // namespace treefall
