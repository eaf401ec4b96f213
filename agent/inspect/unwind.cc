#include "agent/inspect/unwind.h"

#include <elfutils/libdwfl.h>

#include <utility>

#include "agent/crash/architecture_formats.h"
#include "analysis/symbols/elf_image.h"

namespace treefall::inspect {
namespace {

// More than a stack of 8 MiB can hold.
constexpr size_t kMaxNativeFrames = 600'000;
constexpr size_t kFramesWithRegisters = 1000;
constexpr pid_t kAnyThread = 1;

std::shared_ptr<const FrameRegisters> AllKnown(const Registers& registers) {
  auto all = std::make_shared<FrameRegisters>(FrameRegisters{registers});
  all->known.set();
  return all;
}

std::shared_ptr<const FrameRegisters> RegistersOfCaller(Dwfl_Frame* unwound,
                                                        const NativeFrame& caller,
                                                        const NativeFrame& callee) {
  auto registers = std::make_shared<FrameRegisters>();
  const auto set = [&](unsigned number, uint64_t value) {
    registers->values.dwarf[number] = value;
    registers->known.set(number);
  };
  for (const unsigned number : Registers::kCalleeSaved) {
    if (Dwarf_Word value = 0; dwfl_frame_reg(unwound, number, &value) == 0) set(number, value);
  }
  // libdw's default rules for x86-64 omit rbx, so it loses that register in a function that leaves
  // it alone. Without call frame information it loses all but the frame pointer, and rightly so.
  if (registers->known.count() + 1 == std::size(Registers::kCalleeSaved)) {
    const unsigned first = Registers::kCalleeSaved[0];
    const std::optional<uint64_t> unchanged = callee.Register(first);
    if (unchanged && !registers->known[first]) set(first, *unchanged);
  }
  set(Registers::kProgramCounter, caller.pc);
  if (caller.sp != 0) set(Registers::kStackPointer, caller.sp);
  return registers;
}

}  // namespace

struct Unwinder::State {
  Target& target;
  Modules& modules;
  // Tells libdw the processor, even if no module's file is found.
  const std::optional<ElfFile> empty_file = ElfFile::OfImage(EmptyElfImage(agent::kElfMachine));
  std::unique_ptr<Dwfl, void (*)(Dwfl*)> dwfl{nullptr, dwfl_end};
  bool is_attached = false;
  // The state of the current call to Unwind.
  Registers registers{};
  std::vector<NativeFrame> frames;
  // Set when `registers` are those of a frame that libdw could not have found, and must start from.
  enum class Restart { kNone, kAtCaller, kAtInterrupted } restart = Restart::kNone;

  bool IsCode(uint64_t address) const {
    const Mapping* mapping = MappingAt(target, address);
    return target.mappings.empty() || (mapping != nullptr && mapping->may_execute);
  }

  static int FindElf(Dwfl_Module*, void** data, const char*, Dwarf_Addr start, char**, Elf** elf) {
    Modules& modules = static_cast<State*>(*data)->modules;
    Module* module = modules.At(start);
    const ElfFile* file = module != nullptr ? modules.FileOf(*module) : nullptr;
    if (file != nullptr) *elf = elf_begin(-1, ELF_C_READ_MMAP, file->get());  // Adds a reference.
    return -1;
  }

  std::optional<Registers> InterruptedAt(const NativeFrame& trampoline) const {
    return ReadSignalContext(target.memory, agent::ContextOfSignalFrame(trampoline.sp),
                             registers.thread_pointer);
  }

  std::shared_ptr<const FrameRegisters> RegistersOf(Dwfl_Frame* unwound, const NativeFrame& frame) {
    if (frames.empty()) return AllKnown(registers);
    if (!frame.is_return) {
      const std::optional<Registers> interrupted = InterruptedAt(frames.back());
      if (interrupted && interrupted->pc() == frame.pc) return AllKnown(*interrupted);
    }
    return RegistersOfCaller(unwound, frame, frames.back());
  }

  // libdw unwinds generated code by its frame pointer. This handles the stubs that keep none, and
  // returns true after it has set `registers` to the caller's.
  bool UnwindStub(Dwfl_Frame* unwound, const NativeFrame& frame) {
    if (modules.At(frame.instruction()) != nullptr || frame.sp == 0) return false;
    const std::optional<uint64_t> offset =
        agent::ReturnAddressOffset(target.memory.Bytes(frame.pc, agent::kMaxEpilogueBytes));
    if (!offset) return false;
    for (const unsigned number : Registers::kCalleeSaved) {
      dwfl_frame_reg(unwound, number, &registers.dwarf[number]);
      registers.dwarf[number] = frame.Register(number).value_or(registers.dwarf[number]);
    }
    registers.dwarf[Registers::kStackPointer] = frame.sp + *offset;
    registers.Return(target.memory.Word(registers.sp()) - 1);
    return true;
  }

  // Go and musl give their signal trampoline no unwind table. Returns true after it has set
  // `registers` to those that the signal interrupted.
  bool UnwindTrampoline(const NativeFrame& frame) {
    if (!frame.is_return ||
        target.memory.Bytes(frame.pc, agent::kSignalTrampoline.size()) != agent::kSignalTrampoline)
      return false;
    const std::optional<Registers> interrupted = InterruptedAt(frame);
    if (interrupted) registers = *interrupted;
    return interrupted.has_value();
  }

  static int OnFrame(Dwfl_Frame* frame, void* data) {
    State& state = *static_cast<State*>(data);
    NativeFrame found;
    bool is_exact = false;
    if (!dwfl_frame_pc(frame, &found.pc, &is_exact)) return DWARF_CB_ABORT;
    if (std::exchange(state.restart, Restart::kNone) == Restart::kAtCaller)
      ++found.pc, is_exact = false;
    found.is_return = !is_exact;
    if (dwfl_frame_reg(frame, Registers::kStackPointer, &found.sp) != 0) found.sp = 0;
    if (!state.frames.empty()) state.frames.back().cfa = found.sp;
    if (!state.frames.empty() && found.is_return) {
      const bool goes_down = found.sp != 0 && found.sp <= state.frames.back().sp;
      if (goes_down || !state.IsCode(found.pc - 1)) return DWARF_CB_ABORT;
    }
    if (state.frames.size() < kFramesWithRegisters)
      found.registers = state.RegistersOf(frame, found);
    state.frames.push_back(std::move(found));
    if (state.frames.size() >= kMaxNativeFrames) return DWARF_CB_ABORT;
    if (NativeFrame& added = state.frames.back(); state.UnwindTrampoline(added)) {
      added.is_return = false;
      state.restart = Restart::kAtInterrupted;
    } else if (state.UnwindStub(frame, added)) {
      state.restart = Restart::kAtCaller;
    }
    return state.restart == Restart::kNone ? DWARF_CB_OK : DWARF_CB_ABORT;
  }

  void Attach() {
    // Disables libdw's search for debug files, which may contact a server. Unwinding needs none.
    static constexpr Dwfl_Callbacks kFiles = {.find_elf = FindElf,
                                              .find_debuginfo = [](auto...) { return -1; }};
    static constexpr Dwfl_Thread_Callbacks kThreads = {
        .next_thread = [](Dwfl*, void*, void**) { return 0; },
        .get_thread = [](Dwfl*, pid_t, void* state,
                         void** thread) { return *thread = state, true; },
        .memory_read =
            [](Dwfl*, Dwarf_Addr address, Dwarf_Word* word, void* state) {
              const auto read = static_cast<State*>(state)->target.memory.Read<uint64_t>(address);
              *word = read.value_or(0);
              return read.has_value();
            },
        .set_initial_registers =
            [](Dwfl_Thread* thread, void* state) {
              const Registers& first = static_cast<State*>(state)->registers;
              dwfl_thread_state_register_pc(thread, first.pc());
              return dwfl_thread_state_registers(thread, 0, first.dwarf.size(), first.dwarf.data());
            }};
    dwfl.reset(dwfl_begin(&kFiles));
    for (Module& module : modules.all()) {
      Dwfl_Module* reported =
          dwfl_report_module(dwfl.get(), module.first.path.c_str(), module.first.start, module.end);
      void** data = nullptr;
      dwfl_module_info(reported, &data, nullptr, nullptr, nullptr, nullptr, nullptr, nullptr);
      if (data != nullptr) *data = this;
    }
    dwfl_report_end(dwfl.get(), nullptr, nullptr);
    is_attached =
        empty_file && dwfl_attach_state(dwfl.get(), empty_file->get(), kAnyThread, &kThreads, this);
  }
};

Unwinder::Unwinder(Target& target, Modules& modules) : state_(new State{target, modules}) {
  state_->Attach();
}

Unwinder::~Unwinder() = default;

std::vector<NativeFrame> Unwinder::Unwind(Registers registers) {
  State& state = *state_;
  const NativeFrame innermost{
      .pc = registers.pc(), .sp = registers.sp(), .registers = AllKnown(registers)};
  // After a call through a bad pointer there is no unwind information for the frame. But the frame
  // is still empty, so the return address is on top of the stack.
  const bool is_bad_call =
      !state.IsCode(registers.pc()) && state.IsCode(state.target.memory.Word(registers.sp()));
  if (is_bad_call) registers.Return(state.target.memory.Word(registers.sp()) - 1);
  state.registers = registers;
  state.frames.clear();
  state.restart = State::Restart::kNone;
  for (bool goes_on = state.is_attached; goes_on;) {
    const size_t before = state.frames.size();
    dwfl_getthread_frames(state.dwfl.get(), kAnyThread, State::OnFrame, &state);
    goes_on = state.restart != State::Restart::kNone && state.frames.size() > before;
  }

  std::vector<NativeFrame> frames = std::move(state.frames);
  if (is_bad_call && !frames.empty()) {
    ++registers.dwarf[Registers::kProgramCounter];
    frames[0] = {registers.pc(), registers.sp(), true, frames[0].cfa, AllKnown(registers)};
  }
  if (is_bad_call || frames.empty()) frames.insert(frames.begin(), innermost);
  return frames;
}

}  // namespace treefall::inspect
