
#include "agent/cpp/native_stacks.h"

#include <link.h>

#include <algorithm>
#include <filesystem>
#include <span>

#include "agent/core/build_id.h"
#include "agent/core/fields.h"
#include "common/in_app/in_app.h"

namespace treefall::cpp {
namespace {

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

}  // namespace

NativeStacks::NativeStacks(const agent::Settings& settings) : settings_(settings) {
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
            module.build_id = agent::BuildIdIn({notes, segment.p_memsz}, segment.p_align);
          }
        }
        module.in_app =
            OwnsBinary(self.settings_.in_app, module.path, object->dlpi_name[0] == '\0');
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

}  // namespace treefall::cpp
