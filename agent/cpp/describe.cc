#include "agent/cpp/describe.h"

#include <cxxabi.h>

#include <algorithm>
#include <cstdlib>
#include <deque>
#include <map>
#include <typeindex>

#include "agent/cpp/native_stacks.h"
#include "agent/cpp/runtime_hooks.h"

namespace treefall::cpp {
namespace {

using internal::Access;

constexpr int32_t kTaskCrossing = 1;

// It points into the object, which the subject keeps alive.
struct Facts {
  const void* object = nullptr;
  const std::type_info* type = nullptr;
  std::string message;
  const std::nested_exception* nested = nullptr;
  const ExceptionGroup* group = nullptr;
};

Facts FactsOf(const std::exception& error) {
  const char* what = error.what();
  return {dynamic_cast<const void*>(&error), &typeid(error), what != nullptr ? what : "",
          dynamic_cast<const std::nested_exception*>(&error),
          dynamic_cast<const ExceptionGroup*>(&error)};
}

Facts FactsOf(const std::exception_ptr& pointer) {
  Facts facts{ObjectOf(pointer), pointer.__cxa_exception_type()};
  try {
    std::rethrow_exception(pointer);
  } catch (const std::exception& error) {
    return FactsOf(error);
  } catch (const std::nested_exception& nested) {
    facts.nested = &nested;
  } catch (const std::string& text) {
    facts.message = text;
  } catch (const char* text) {
    facts.message = text != nullptr ? text : "";
  } catch (int number) {
    facts.message = std::to_string(number);
  } catch (...) {  // NOLINT(bugprone-empty-catch): its type is all that can be known.
  }
  return facts;
}

std::string NameOf(const std::type_info& type) {
  char* demangled = abi::__cxa_demangle(type.name(), nullptr, nullptr, nullptr);
  std::string name = demangled != nullptr ? demangled : type.name();
  std::free(demangled);
  // std::throw_with_nested throws a class of its own, derived from the program's.
  if (constexpr std::string_view kWrapper = "std::_Nested_exception<"; name.starts_with(kWrapper)) {
    name = name.substr(kWrapper.size(), name.size() - kWrapper.size() - 1);
    if (name.ends_with(' ')) name.pop_back();
  }
  return type == typeid(std::string) ? "std::string" : name;
}

class Describer {
 public:
  Describer(const agent::Settings& settings, agent::Draft& draft)
      : limits_(settings.limits), draft_(draft), stacks_(settings) {}

  std::vector<const void*> Run(const Subject& subject) && {
    const Facts top = subject.error != nullptr ? FactsOf(*subject.error) : FactsOf(subject.pointer);
    const bool is_part = subject.group == nullptr && top.group != nullptr;
    AddEnclosing(is_part ? Access::GroupOf(*top.group) : subject.group);
    Reserve(top, is_part ? Access::TaskOf(*top.group) : subject.task);
    for (size_t next = 0; next < waiting_.size(); ++next) Fill(next, subject.group == nullptr);
    draft_.encoded_fields = std::move(stacks_).Finish();
    std::vector<const void*> objects(waiting_.size());
    std::ranges::transform(waiting_, objects.begin(), [](auto& each) { return each.facts.object; });
    return objects;
  }

 private:
  struct Waiting {
    Facts facts;
    std::optional<std::string> task;
  };

  void AddEnclosing(const internal::Enclosure* innermost) {
    for (const auto* group = innermost; group != nullptr; group = group->outer.get()) {
      agent::DraftException& added = draft_.enclosing.emplace_back();
      added.type = TypeOf(typeid(ExceptionGroup));
      added.message = Message(group->message);
      SetStack(group->chain.Frames(), group->task, added);
    }
    std::ranges::reverse(draft_.enclosing);
  }

  // Its index. Nothing past a limit.
  std::optional<uint32_t> Reserve(Facts facts, const std::optional<std::string>& task) {
    if (const auto known = indexes_.find(facts.object); known != indexes_.end())
      return known->second;
    reserved_bytes_ += 64 + std::min(facts.message.size(), limits_.message_bytes);
    if (!waiting_.empty() && (waiting_.size() >= limits_.exceptions ||
                              reserved_bytes_ > agent::Draft::kBytesForDetail)) {
      draft_.Cut(agent::Limit::kExceptions);
      return std::nullopt;
    }
    indexes_.emplace(facts.object, waiting_.size());
    waiting_.push_back({std::move(facts), task});
    return waiting_.size() - 1;
  }

  void Fill(size_t index, bool stands_alone) {
    const auto& [facts, task] = waiting_[index];
    agent::DraftException exception;
    exception.type = TypeOf(*facts.type);
    exception.message = Message(facts.message);
    std::vector<Frame> frames = facts.group != nullptr ? Access::ChainOf(*facts.group).Frames()
                                                       : FramesOfThrow(facts.object);
    if (frames.empty() && index == 0 && stands_alone) frames = FramesOf(Backtrace());
    SetStack(std::move(frames), task, exception);
    if (facts.nested != nullptr && facts.nested->nested_ptr()) {
      exception.cause = Reserve(FactsOf(facts.nested->nested_ptr()), std::nullopt);
    }
    exception.children.start = draft_.children.size();
    if (facts.group != nullptr) {
      for (const Member& member : *facts.group) {
        const std::optional<uint32_t> child = Reserve(FactsOf(member.error()), member.task());
        if (child) draft_.children.push_back(*child);
        ++(child ? exception.children.size : exception.children_omitted);
      }
    }
    draft_.exceptions.push_back(std::move(exception));
  }

  void SetStack(std::vector<Frame> frames, const std::optional<std::string>& task,
                agent::DraftException& exception) {
    if (frames.empty()) return;
    // The courier adds inlined frames.
    if (const size_t most = std::max<size_t>(limits_.frames / 8, 1); frames.size() > most) {
      draft_.Cut(agent::Limit::kFrames, frames.size() - most);
      frames.erase(frames.begin(), frames.end() - static_cast<ptrdiff_t>(most));
    }
    if (task) frames.front().task = task;
    exception.stack = stacks_.Add(frames);
    exception.crossings.start = draft_.crossings.size();
    for (uint32_t i = 0; i < frames.size(); ++i) {
      if (!frames[i].task) continue;
      draft_.crossings.push_back({kTaskCrossing, i, Message(*frames[i].task)});
      ++exception.crossings.size;
    }
  }

  agent::Text TypeOf(const std::type_info& type) {
    const auto [known, is_new] = types_.try_emplace(type);
    if (is_new) (known->second = draft_.Add(NameOf(type))).plain = true;
    return known->second;
  }

  agent::Text Message(std::string_view whole) {
    agent::Text text = draft_.Add(whole.substr(0, limits_.message_bytes + agent::kMaskingMargin));
    text.incomplete = text.size < whole.size();
    return text;
  }

  const agent::Limits& limits_;
  agent::Draft& draft_;
  MachineStacks stacks_;
  std::deque<Waiting> waiting_;
  std::unordered_map<const void*, uint32_t> indexes_;
  std::map<std::type_index, agent::Text> types_;
  size_t reserved_bytes_ = 0;
};

}  // namespace

std::vector<const void*> Describe(const Subject& subject, const agent::Settings& settings,
                                  agent::Draft& draft) {
  return Describer(settings, draft).Run(subject);
}

}  // namespace treefall::cpp
