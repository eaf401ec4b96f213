#include "agent/inspect/core_file.h"

#include <gelf.h>
#include <sys/procfs.h>
#include <sys/stat.h>

#include <algorithm>
#include <cstring>
#include <filesystem>
#include <fstream>

#include "absl/strings/str_cat.h"
#include "agent/crash/inspector_protocol.h"
#include "agent/inspect/inspection.h"
#include "agent/inspect/proc.h"

namespace treefall::inspect {
namespace {

constexpr int kDumpingSignals[] = {SIGSEGV, SIGBUS,  SIGILL, SIGFPE,  SIGABRT,
                                   SIGTRAP, SIGQUIT, SIGSYS, SIGXCPU, SIGXFSZ};

// Consumes a value from the front of `bytes`. Missing bytes read as zeros.
template <typename Plain>
Plain Take(std::string_view& bytes) {
  Plain value{};
  bytes.remove_prefix(bytes.copy(reinterpret_cast<char*>(&value), sizeof value));
  return value;
}

class CoreReader {
 public:
  CoreReader(std::string_view bytes, Target& target) : bytes_(bytes), target_(target) {}

  void Read(const Elf64_Ehdr& header, size_t segments) {
    std::string_view table = Slice(header.e_phoff, segments * sizeof(Elf64_Phdr));
    while (table.size() >= sizeof(Elf64_Phdr)) {
      const auto segment = Take<Elf64_Phdr>(table);
      if (segment.p_type == PT_NOTE) ReadNotes(Slice(segment.p_offset, segment.p_filesz));
      if (segment.p_type == PT_LOAD) loads_.push_back(segment);
      is_truncated_ |= Slice(segment.p_offset, segment.p_filesz).size() < segment.p_filesz;
    }
    std::ranges::sort(loads_, {}, &Elf64_Phdr::p_vaddr);
    MergeMappings();
    if (const Mapping* program = MappingAt(target_, entry_)) target_.executable = program->path;
    if (is_truncated_)
      target_.gaps.emplace_back("the core file is cut off, so stacks may end early");
    if (!target_.threads.empty()) target_.threads.front().name = name_;
    target_.memory = Memory([this](uint64_t address, char* page) {
      const Elf64_Phdr* load = LoadAt(address);
      if (load == nullptr || address - load->p_vaddr >= load->p_filesz) return false;
      const uint64_t within = address - load->p_vaddr;
      return Slice(load->p_offset + within, load->p_filesz - within).copy(page, agent::kPageBytes) >
             0;
    });
  }

  Trigger TriggerOf() const {
    if (std::ranges::count(kDumpingSignals, signal_.si_signo) == 0) {
      return Snapshot("core", absl::StrCat("a core file of ", name_));
    }
    return Crash("core", target_.threads.front().id, signal_);
  }

 private:
  std::string_view Slice(uint64_t offset, uint64_t size) const {
    return bytes_.substr(std::min(offset, bytes_.size()), size);
  }

  const Elf64_Phdr* LoadAt(uint64_t address) const {
    const auto after = std::ranges::upper_bound(loads_, address, {}, &Elf64_Phdr::p_vaddr);
    return after != loads_.begin() && address - after[-1].p_vaddr < after[-1].p_memsz ? &after[-1]
                                                                                      : nullptr;
  }

  void ReadNotes(std::string_view notes) {
    const auto take = [&](uint64_t size) {
      const std::string_view part = notes.substr(0, size);
      notes.remove_prefix(std::min((size + 3) / 4 * 4, notes.size()));
      return part;
    };
    while (notes.size() >= sizeof(Elf64_Nhdr)) {
      const auto note = Take<Elf64_Nhdr>(notes);
      const std::string_view owner = take(note.n_namesz);
      const std::string_view content = take(note.n_descsz);
      if (owner.starts_with("CORE")) ReadNote(note.n_type, content);
    }
  }

  // The notes of the thread that received the signal come first.
  void ReadNote(uint32_t type, std::string_view content) {
    if (type == NT_PRSTATUS) {
      const auto status = Take<elf_prstatus>(content);
      user_regs_struct registers{};
      std::memcpy(&registers, &status.pr_reg, sizeof registers);
      target_.threads.push_back({status.pr_pid, "", Registers::Of(registers)});
      if (target_.threads.size() == 1) {
        signal_.si_signo = status.pr_cursig;
        signal_.si_code = SI_KERNEL;
      }
    } else if (type == NT_SIGINFO && target_.threads.size() == 1) {
      signal_ = Take<siginfo_t>(content);
    } else if (type == NT_FPREGSET && content.size() >= sizeof(agent::FloatRegisters) &&
               !target_.threads.empty()) {
      if (auto& registers = target_.threads.back().registers)
        registers->SetVectors(Take<agent::FloatRegisters>(content));
    } else if (type == NT_PRPSINFO) {
      const auto process = Take<elf_prpsinfo>(content);
      target_.pid = process.pr_pid;
      name_.assign(process.pr_fname, strnlen(process.pr_fname, sizeof process.pr_fname));
    } else if (type == NT_FILE) {
      ReadFiles(content);
    }
    while (type == NT_AUXV && !content.empty()) {
      const auto entry = Take<Elf64_auxv_t>(content);
      if (entry.a_type == AT_ENTRY) entry_ = entry.a_un.a_val;
      if (entry.a_type == AT_SYSINFO_EHDR) vdso_ = entry.a_un.a_val;
    }
  }

  void ReadFiles(std::string_view content) {
    const auto count = Take<uint64_t>(content);
    const auto unit = Take<uint64_t>(content);
    std::vector<Mapping>& mappings = target_.mappings;
    mappings.assign(std::min(count, content.size() / (3 * sizeof(uint64_t))), {});
    for (Mapping& mapping : mappings) {
      mapping.start = Take<uint64_t>(content);
      mapping.end = Take<uint64_t>(content);
      mapping.offset = Take<uint64_t>(content) * unit;
    }
    for (Mapping& mapping : mappings) {
      const std::string_view path = content.substr(0, content.find('\0'));
      SetPath(path, mapping);
      content.remove_prefix(std::min(path.size() + 1, content.size()));
    }
  }

  void MergeMappings() {
    std::ranges::sort(target_.mappings, {}, &Mapping::start);
    for (Mapping& mapping : target_.mappings) {
      // gcore writes no segment for memory that matches its file, so assume that it may be code.
      const Elf64_Phdr* load = LoadAt(mapping.start);
      mapping.may_execute = load == nullptr || (load->p_flags & PF_X) != 0;
    }
    std::vector<Mapping> others;
    for (const Elf64_Phdr& load : loads_) {
      if (MappingAt(target_, load.p_vaddr) != nullptr) continue;
      others.push_back({load.p_vaddr, load.p_vaddr + load.p_memsz, 0,
                        load.p_vaddr == vdso_ ? "[vdso]" : "", (load.p_flags & PF_X) != 0});
    }
    target_.mappings.insert(target_.mappings.end(), others.begin(), others.end());
    std::ranges::sort(target_.mappings, {}, &Mapping::start);
  }

  const std::string_view bytes_;
  Target& target_;
  std::vector<Elf64_Phdr> loads_;
  siginfo_t signal_{};
  std::string name_;
  uint64_t entry_ = 0;
  uint64_t vdso_ = 0;
  bool is_truncated_ = false;
};

// Returns the tool that decompresses the file, or "". systemd stores core files compressed.
std::string_view DecompressorOf(const std::string& path) {
  std::string start(4, '\0');
  std::ifstream(path).read(start.data(), std::ssize(start));
  return start == "\x28\xB5\x2F\xFD"     ? "unzstd"
         : start == "\x04\x22\x4D\x18"   ? "unlz4"
         : start == "\xFD\x37\x7A\x58"   ? "unxz"
         : start.starts_with("\x1F\x8B") ? "gunzip"
                                         : "";
}

}  // namespace

absl::StatusOr<v1::Report> ReadCore(const std::string& path, const std::string& executable,
                                    const agent::Settings& settings) {
  const absl::StatusOr<ElfFile> file = ElfFile::Open(path);
  if (absl::IsInvalidArgument(file.status()) && std::filesystem::is_regular_file(path)) {
    if (const std::string tool(DecompressorOf(path)); !tool.empty()) {
      return absl::InvalidArgumentError(
          absl::StrCat(path, " is compressed; unpack it with ", tool));
    }
  }
  if (!file.ok()) return file.status();
  std::string_view start = file->bytes();
  const auto header = Take<Elf64_Ehdr>(start);
  if (header.e_type != ET_CORE) {
    return absl::InvalidArgumentError(path + " is no core file; name that first, and then EXE");
  }
  if (header.e_machine != agent::kElfMachine) {
    return absl::InvalidArgumentError(absl::StrCat(path, " is not from ", agent::kMachineName));
  }

  Target target;
  if (!executable.empty()) {
    if (const auto program = ElfFile::Open(executable); !program.ok()) return program.status();
    target.given_executable = std::filesystem::absolute(executable);
  }
  CoreReader reader(file->bytes(), target);
  size_t segments = header.e_phnum;
  if (segments == PN_XNUM) elf_getphdrnum(file->get(), &segments);
  reader.Read(header, segments);
  if (target.threads.empty()) {
    return absl::DataLossError(path + " has no threads: it is damaged, or was cut off");
  }
  struct stat status{};
  stat(path.c_str(), &status);
  const int64_t written = status.st_mtim.tv_sec * 1'000'000'000 + status.st_mtim.tv_nsec;
  target.loaded_before_nanos = written;

  Inspection inspection(target, settings);
  inspection.Read(reader.TriggerOf());
  v1::Report report = std::move(inspection).Finish();
  report.set_time_unix_nanos(written);
  return report;
}

}  // namespace treefall::inspect
