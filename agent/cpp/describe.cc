#include "agent/cpp/describe.h"

#include <cxxabi.h>
#include <link.h>

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <deque>
#include <filesystem>
#include <map>
#include <span>
#include <string>
#include <typeindex>
#include <unordered_map>
#include <vector>

#include "agent/core/build_id.h"
#include "agent/core/fields.h"
#include "agent/core/settings.h"
#include "agent/cpp/backtrace.h"
#include "agent/cpp/runtime_hooks.h"
#include "common/in_app/in_app.h"
#include "common/in_app/in_app_v1.h"
#include "treefall/exception_group.h"

namespace treefall::cpp {
namespace {

// Encodes the stacks of one report as addresses within modules. The courier symbolizes them.
class NativeStacks {
 public:
  // `settings` must outlive this object.
  explicit NativeStacks(const agent::Settings& settings);

  // Adds a stack and returns its index in the report. Equal stacks share an index.
  uint32_t Add(const std::vector<Frame>& frames);

  // Returns the encoded `stacks` and `modules` fields of the report.
  std::string Finish() &&;

 private:
  struct Module {
    std::string path, build_id;
    uintptr_t bias, start, end;
    bool in_app, v1_in_app;
  };

  const agent::Settings& settings_;
  InAppRule rule_;
  std::vector<Module> modules_;
  std::unordered_map<std::string, uint32_t> known_;
  std::string encoded_;
};

namespace field = agent::field;

// Returns an absolute path, which stays valid in any working directory. The dynamic linker
// names the main program "", and /proc adds " (deleted)" once the program's file is removed.
std::string PathOf(const char* name) {
  std::error_code error;
  if (name[0] == '/') return name;
  if (name[0] != '\0') return std::filesystem::absolute(name, error);
  static const std::string program = std::filesystem::read_symlink("/proc/self/exe", error);
  return program.substr(0, program.rfind(" (deleted)"));
}

NativeStacks::NativeStacks(const agent::Settings& settings)
    : settings_(settings), rule_(settings.in_app, settings.in_app_exclude) {
  dl_iterate_phdr(
      [](dl_phdr_info* object, size_t, void* data) {
        auto& self = *static_cast<NativeStacks*>(data);
        if (std::string_view(object->dlpi_name).starts_with("linux-vdso")) return 0;
        Module module{PathOf(object->dlpi_name), "", object->dlpi_addr, UINTPTR_MAX, 0};
        for (const Elf64_Phdr& segment : std::span(object->dlpi_phdr, object->dlpi_phnum)) {
          const uintptr_t start = module.bias + segment.p_vaddr;
          if (segment.p_type == PT_LOAD) {
            module.start = std::min(module.start, start);
            module.end = std::max(module.end, start + segment.p_memsz);
          } else if (segment.p_type == PT_NOTE && module.build_id.empty()) {
            const auto* notes = reinterpret_cast<const char*>(start);  // NOLINT: it is mapped.
            module.build_id = agent::BuildIdFromNotes({notes, segment.p_memsz}, segment.p_align);
          }
        }
        const bool is_executable = object->dlpi_name[0] == '\0';
        module.in_app = self.rule_.IsBinaryInApp(module.path, is_executable);
        module.v1_in_app = IsBinaryInAppV1(self.settings_.in_app, module.path, is_executable);
        self.modules_.push_back(std::move(module));
        return 0;
      },
      this);
}

uint32_t NativeStacks::Add(const std::vector<Frame>& frames) {
  std::string encoded;
  protozero::pbf_writer stack(encoded);
  for (const Frame& frame : frames) {
    protozero::pbf_writer message(stack, field::stack::kFrames);
    message.add_bytes(field::frame::kLanguage, "native");
    if (frame.address == 0) {
      field::AddBytes(message, field::frame::kFile, frame.file);
      field::AddBytes(message, field::frame::kFunction, frame.function);
      message.add_sint32(field::frame::kLine, frame.line);
      message.add_bool(field::frame::kInApp, true);
      continue;
    }
    const auto module = std::ranges::find_if(modules_, [&](const Module& each) {
      return each.start < frame.address && frame.address <= each.end;
    });
    const bool is_known = module != modules_.end();
    message.add_fixed64(field::frame::kAddress, frame.address - (is_known ? module->bias : 0));
    if (is_known && module->v1_in_app != module->in_app) {
      message.add_bool(field::frame::kV1InApp, module->v1_in_app);
    }
    protozero::pbf_writer native(message, field::frame::kNative);
    native.add_bool(field::native::kIsReturn, true);
    if (!is_known) continue;
    native.add_bytes(field::native::kBinary, module->path);
    field::AddBytes(native, field::native::kBuildId, module->build_id);
    if (module->in_app) native.add_bool(field::native::kInApp, true);
  }
  const auto [known, is_new] = known_.try_emplace(encoded, known_.size());
  if (is_new) protozero::pbf_writer(encoded_).add_message(field::report::kStacks, encoded);
  return known->second;
}

std::string NativeStacks::Finish() && {
  protozero::pbf_writer report(encoded_);
  for (const Module& module : modules_) {
    protozero::pbf_writer message(report, field::report::kModules);
    message.add_bytes(field::module::kPath, module.path);
    field::AddBytes(message, field::module::kBuildId, module.build_id);
    message.add_fixed64(field::module::kBias, module.bias);
    // The courier reads the source, and can mask only the default names of secrets.
    if (module.in_app && settings_.source && settings_.secret_names.empty()) {
      message.add_bool(field::module::kWithSource, true);
    }
  }
  return std::move(encoded_);
}

using internal::Access;

constexpr int32_t kTaskCrossing = 1;

// The pointers refer to the thrown object, which the Subject keeps alive.
struct ExceptionInfo {
  const void* object = nullptr;
  const std::type_info* type = nullptr;
  std::string message;
  const std::nested_exception* nested = nullptr;
  const ExceptionGroup* group = nullptr;
};

ExceptionInfo InfoOf(const std::exception& error) {
  const char* what = error.what();
  return {dynamic_cast<const void*>(&error), &typeid(error), what != nullptr ? what : "",
          dynamic_cast<const std::nested_exception*>(&error),
          dynamic_cast<const ExceptionGroup*>(&error)};
}

ExceptionInfo InfoOf(const std::exception_ptr& pointer) {
  ExceptionInfo info{ObjectOf(pointer), pointer.__cxa_exception_type()};
  try {
    std::rethrow_exception(pointer);
  } catch (const std::exception& error) {
    return InfoOf(error);
  } catch (const std::nested_exception& nested) {
    info.nested = &nested;
  } catch (const std::string& text) {
    info.message = text;
  } catch (const char* text) {
    info.message = text != nullptr ? text : "";
  } catch (int number) {
    info.message = std::to_string(number);
  } catch (...) {  // NOLINT(bugprone-empty-catch): only the type is known.
  }
  return info;
}

std::string NameOf(const std::type_info& type) {
  char* demangled = abi::__cxa_demangle(type.name(), nullptr, nullptr, nullptr);
  std::string name = demangled != nullptr ? demangled : type.name();
  std::free(demangled);
  // std::throw_with_nested throws a wrapper class that derives from the program's class.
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
    const ExceptionInfo top =
        subject.error != nullptr ? InfoOf(*subject.error) : InfoOf(subject.pointer);
    const bool is_nested_group = subject.group == nullptr && top.group != nullptr;
    AddEnclosing(is_nested_group ? Access::GroupOf(*top.group) : subject.group);
    Enqueue(top, is_nested_group ? Access::TaskOf(*top.group) : subject.task);
    for (size_t next = 0; next < pending_.size(); ++next) Fill(next, subject.group == nullptr);
    draft_.encoded_fields = std::move(stacks_).Finish();
    std::vector<const void*> objects(pending_.size());
    std::ranges::transform(pending_, objects.begin(), [](auto& each) { return each.info.object; });
    return objects;
  }

 private:
  struct Pending {
    ExceptionInfo info;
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

  // Queues an exception for Fill and returns its index, or nothing if a limit has been reached.
  std::optional<uint32_t> Enqueue(ExceptionInfo info, const std::optional<std::string>& task) {
    if (const auto known = indexes_.find(info.object); known != indexes_.end())
      return known->second;
    queued_bytes_ += 64 + std::min(info.message.size(), limits_.message_bytes);
    if (!pending_.empty() && (pending_.size() >= limits_.exceptions ||
                              queued_bytes_ > agent::Draft::kMaxBytesWithDetail)) {
      draft_.Cut(agent::Limit::kExceptions);
      return std::nullopt;
    }
    indexes_.emplace(info.object, pending_.size());
    pending_.push_back({std::move(info), task});
    return pending_.size() - 1;
  }

  void Fill(size_t index, bool is_standalone) {
    const auto& [info, task] = pending_[index];
    agent::DraftException exception;
    exception.type = TypeOf(*info.type);
    exception.message = Message(info.message);
    std::vector<Frame> frames =
        info.group != nullptr ? Access::ChainOf(*info.group).Frames() : FramesOfThrow(info.object);
    if (frames.empty() && index == 0 && is_standalone) frames = FramesOf(Backtrace());
    SetStack(std::move(frames), task, exception);
    if (info.nested != nullptr && info.nested->nested_ptr()) {
      exception.cause = Enqueue(InfoOf(info.nested->nested_ptr()), std::nullopt);
    }
    exception.children.start = draft_.children.size();
    if (info.group != nullptr) {
      for (const Member& member : *info.group) {
        const std::optional<uint32_t> child = Enqueue(InfoOf(member.error()), member.task());
        if (child) draft_.children.push_back(*child);
        ++(child ? exception.children.size : exception.children_omitted);
      }
    }
    draft_.exceptions.push_back(std::move(exception));
  }

  void SetStack(std::vector<Frame> frames, const std::optional<std::string>& task,
                agent::DraftException& exception) {
    if (frames.empty()) return;
    // Uses an eighth of the limit, because the courier adds inlined frames later.
    if (const size_t max_frames = std::max<size_t>(limits_.frames / 8, 1);
        frames.size() > max_frames) {
      draft_.Cut(agent::Limit::kFrames, frames.size() - max_frames);
      frames.erase(frames.begin(), frames.end() - static_cast<ptrdiff_t>(max_frames));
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

  agent::Text Message(std::string_view message) {
    agent::Text text = draft_.Add(message.substr(0, limits_.message_bytes + agent::kMaskingMargin));
    text.incomplete = text.size < message.size();
    return text;
  }

  const agent::Limits& limits_;
  agent::Draft& draft_;
  NativeStacks stacks_;
  std::deque<Pending> pending_;
  std::unordered_map<const void*, uint32_t> indexes_;
  std::map<std::type_index, agent::Text> types_;
  size_t queued_bytes_ = 0;
};

}  // namespace

std::vector<const void*> Describe(const Subject& subject, const agent::Settings& settings,
                                  agent::Draft& draft) {
  return Describer(settings, draft).Run(subject);
}

}  // namespace treefall::cpp
