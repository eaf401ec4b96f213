#include "agent/inspect/core_file.h"

#include <sys/procfs.h>

#include <algorithm>
#include <cstring>
#include <filesystem>

#include "absl/strings/str_cat.h"
#include "agent/crash/architecture_formats.h"
#include "agent/crash/inspector_protocol.h"
#include "agent/inspect/dump_file.h"
#include "agent/inspect/inspection.h"
#include "agent/inspect/minidump_target.h"
#include "agent/inspect/proc.h"
#include "analysis/symbols/plain_bytes.h"
#include "common/status_macros.h"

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

  void Read(const Elf64_Ehdr& header) {
    std::string_view table = Slice(header.e_phoff, SegmentCount(header) * sizeof(Elf64_Phdr));
    while (table.size() >= sizeof(Elf64_Phdr)) {
      const auto segment = Take<Elf64_Phdr>(table);
      if (segment.p_type == PT_NOTE) ReadNotes(Slice(segment.p_offset, segment.p_filesz));
      if (segment.p_type == PT_LOAD) loads_.push_back(segment);
      if (segment.p_filesz > 0)
        full_size_ = std::max(full_size_, segment.p_offset + segment.p_filesz);
    }
    std::ranges::sort(loads_, {}, &Elf64_Phdr::p_vaddr);
    MergeMappings();
    if (const Mapping* program = MappingAt(target_, entry_)) target_.executable = program->path;
    target_.lacks_written_pages = full_size_ > bytes_.size();
    if (target_.lacks_written_pages)
      target_.gaps.emplace_back("the core file is cut off, so stacks may end early");
    if (!target_.threads.empty()) target_.threads.front().name = name_;
    target_.memory = Memory([this](uint64_t address, char* page) {
      const Elf64_Phdr* load = LoadAt(address);
      if (load == nullptr || address - load->p_vaddr >= load->p_filesz) return false;
      const uint64_t within = address - load->p_vaddr;
      const uint64_t size = std::min(load->p_filesz - within, agent::kPageBytes);
      return Slice(load->p_offset + within, size).copy(page, size) == size;
    });
  }

  // The size that the file has if it is not cut off.
  uint64_t full_size() const { return full_size_; }

  Trigger TriggerOf() const {
    if (std::ranges::count(kDumpingSignals, signal_.si_signo) == 0) {
      return Snapshot("core", absl::StrCat("a core file of ", name_));
    }
    return Crash("core", target_.threads.front().id, signal_);
  }

 private:
  std::string_view Slice(uint64_t offset, uint64_t size) const {
    return SliceOf(bytes_, offset, size);
  }

  // A large count is in the first section header, which is at the end of the file. If that is cut
  // off, the table of segments still ends where the first segment starts.
  uint64_t SegmentCount(const Elf64_Ehdr& header) const {
    if (header.e_phnum != PN_XNUM) return header.e_phnum;
    if (const auto section = PlainAt<Elf64_Shdr>(bytes_, header.e_shoff)) return section->sh_info;
    const auto first = PlainAt<Elf64_Phdr>(bytes_, header.e_phoff);
    return first ? (first->p_offset - header.e_phoff) / sizeof(Elf64_Phdr) : 0;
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
  uint64_t full_size_ = 0;
};

v1::Report InspectDump(Target& target, Trigger trigger, const agent::Settings& settings) {
  Inspection inspection(target, settings);
  inspection.Read(std::move(trigger));
  v1::Report report = std::move(inspection).Finish();
  report.set_time_unix_nanos(target.loaded_before_nanos);
  return report;
}

// The errors of these two functions continue a sentence that starts with the file's name.
absl::StatusOr<v1::Report> ReportOfElfCore(std::string_view bytes, Target& target,
                                           const agent::Settings& settings) {
  const auto header = PlainAt<Elf64_Ehdr>(bytes, 0);
  if (header && header->e_type != ET_CORE)
    return absl::InvalidArgumentError("is no core file; name that first, and then EXE");
  if (header && header->e_machine != agent::kElfMachine)
    return absl::InvalidArgumentError(absl::StrCat("is not from ", agent::kMachineName));
  CoreReader reader(bytes, target);
  if (header) reader.Read(*header);
  if (target.threads.empty() && reader.full_size() > bytes.size()) {
    return absl::DataLossError(absl::StrCat(
        "is cut off after ", bytes.size(), " of ", reader.full_size(),
        " bytes, before the threads' registers, which the kernel writes first and gcore last"));
  }
  if (target.threads.empty())
    return absl::DataLossError(
        "has no threads: it is damaged, or was cut off before their registers");
  return InspectDump(target, reader.TriggerOf(), settings);
}

absl::StatusOr<v1::Report> ReportOfMinidump(std::string_view bytes, Target& target,
                                            const agent::Settings& settings) {
  TREEFALL_ASSIGN(const Minidump dump, Minidump::Parse(bytes));
  if (dump.processor != agent::kMinidumpProcessor && (dump.processor != 0 || !dump.is_truncated))
    return absl::InvalidArgumentError(absl::StrCat("is not from ", agent::kMachineName));
  LoadMinidump(dump, target);
  if (dump.time_unix_seconds != 0)
    target.loaded_before_nanos = dump.time_unix_seconds * 1'000'000'000;
  if (!dump.signal || std::ranges::count(kDumpingSignals, dump.signal->number) == 0) {
    const std::string name = std::filesystem::path(target.executable).filename();
    return InspectDump(
        target, Snapshot("core", name.empty() ? "a minidump" : "a minidump of " + name), settings);
  }
  siginfo_t signal{.si_signo = dump.signal->number, .si_code = dump.signal->code};
  if (signal.si_code > 0) {
    std::memcpy(static_cast<void*>(&signal.si_addr), &dump.signal->address, sizeof signal.si_addr);
  } else {
    signal.si_pid = static_cast<pid_t>(dump.signal->sender);
  }
  return InspectDump(target, Crash("core", static_cast<pid_t>(dump.signal->thread), signal),
                     settings);
}

}  // namespace

absl::StatusOr<v1::Report> ReadCore(const std::string& path, const CoreFileSearch& search,
                                    const agent::Settings& settings) {
  Target target{.sysroot = search.sysroot, .fetch = search.fetch};
  if (std::error_code error;
      !search.sysroot.empty() && !is_directory(std::filesystem::path(search.sysroot), error))
    return absl::NotFoundError("the sysroot " + search.sysroot + " is no folder");
  if (!search.executable.empty()) {
    TREEFALL_TRY(ElfFile::Open(search.executable).status());
    target.given_executable = std::filesystem::absolute(search.executable);
  }
  TREEFALL_ASSIGN(const DumpFile dump, DumpFile::Open(path));
  target.loaded_before_nanos = dump.written_nanos;
  if (!dump.damage.empty()) target.gaps.push_back(dump.damage);
  absl::StatusOr<v1::Report> report = dump.bytes.starts_with(Minidump::kMagic)
                                          ? ReportOfMinidump(dump.bytes, target, settings)
                                          : ReportOfElfCore(dump.bytes, target, settings);
  if (report.ok()) return report;
  return absl::Status(report.status().code(),
                      absl::StrCat(dump.name, " ", report.status().message(),
                                   dump.damage.empty() ? "" : "; ", dump.damage));
}

}  // namespace treefall::inspect
