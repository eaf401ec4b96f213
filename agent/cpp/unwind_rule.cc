// The format is that of section 6.4 of DWARF 5, with the changes of the Linux Standard Base. libdw
// can read it too, but it allocates, and must not be loaded into the user's process.
#include "agent/cpp/unwind_rule.h"

#include <dwarf.h>

#include <cstring>
#include <optional>
#include <string_view>

#include "agent/crash/architecture.h"

namespace treefall::cpp {

// libgcc and LLVM's libunwind both export this function, but <unwind.h> does not declare it.
struct FdeBases {
  uintptr_t text, data, function;
};
[[gnu::visibility("default")]] const char* FindFde(uintptr_t pc,
                                                   FdeBases* bases) asm("_Unwind_Find_FDE");

namespace {

// Reads a CIE or an FDE. Like the system's unwinder, it trusts the tables of loaded code.
class CfiReader {
 public:
  explicit CfiReader(const char* entry) : at_(entry) {
    const auto size = Fixed<uint32_t>();
    end_ = at_ + size;
  }

  bool empty() const { return at_ >= end_; }

  std::string_view Bytes(size_t size) { return {(at_ += size) - size, size}; }
  std::string_view Block() { return Bytes(Unsigned()); }
  const char* String() { return Bytes(std::strlen(at_) + 1).data(); }

  template <typename Number>
  Number Fixed() {
    Number number;
    std::memcpy(&number, Bytes(sizeof number).data(), sizeof number);
    return number;
  }

  int64_t Unsigned() { return Leb128(false); }
  int64_t Signed() { return Leb128(true); }

  void SkipPointer(uint8_t encoding) {
    const int format = encoding & 7;  // Without the bit for the sign.
    if (format == DW_EH_PE_uleb128) {
      Unsigned();
    } else {
      Bytes(format == DW_EH_PE_absptr ? sizeof(void*) : size_t{1} << (format - 1));
    }
  }

 private:
  int64_t Leb128(bool is_signed) {
    uint64_t value = 0;
    for (int shift = 0;; shift += 7) {
      const uint64_t byte = Fixed<uint8_t>();
      value |= (byte & 0x7f) << shift;
      if (byte < 0x80) return is_signed && byte >= 0x40 ? value - (0x80ULL << shift) : value;
    }
  }

  const char* at_;
  const char* end_;
};

// Runs call frame instructions, and tracks only the CFA, the frame pointer and the return address.
class CfiInterpreter {
 public:
  CfiInterpreter(uintptr_t function, uintptr_t return_address)
      : location_(function), return_address_(return_address) {}

  UnwindRule Run(const char* entry) && {
    CfiReader fde(entry);
    CfiReader cie(entry + sizeof(uint32_t) - fde.Fixed<uint32_t>());
    cie.Fixed<uint32_t>();
    if (cie.Fixed<uint8_t>() != 1) return {};  // The version.
    const std::string_view augmentation = cie.String();
    code_alignment_ = cie.Unsigned();
    data_alignment_ = cie.Signed();
    pc_register_ = cie.Fixed<uint8_t>();
    uint8_t encoding = DW_EH_PE_absptr;
    for (const char letter : augmentation) {
      if (letter == 'z') {
        cie.Unsigned();
      } else if (letter == 'P') {
        cie.SkipPointer(cie.Fixed<uint8_t>());
      } else if (letter == 'L') {
        cie.Fixed<uint8_t>();
      } else if (letter == 'R') {
        encoding = cie.Fixed<uint8_t>();
      } else {
        return {};  // 'S' marks a signal frame.
      }
    }
    fde.SkipPointer(encoding);  // The start of the function.
    fde.SkipPointer(encoding);  // Its size.
    if (augmentation.starts_with('z')) fde.Block();
    if (!Execute(cie)) return {};
    initial_ = row_;
    return Execute(fde) ? Result() : UnwindRule{};
  }

 private:
  // Where a register of the caller is.
  struct Saved {
    enum : uint8_t { kUnchanged, kUndefined, kAtCfa, kAtFramePointer, kElsewhere } place;
    int64_t offset;
  };

  struct Row {
    int64_t cfa_register, cfa_offset;
    bool is_cfa_stored;  // The register and the offset give the CFA's address, not its value.
    Saved pc, fp;
  };

  // If `expression` is the frame pointer plus a small offset, followed by `rest`, returns the
  // offset.
  static std::optional<int64_t> FramePointerOffset(std::string_view expression,
                                                   std::string_view rest) {
    if (expression.size() < 2 || expression.substr(2) != rest ||
        static_cast<uint8_t>(expression[0]) != DW_OP_breg0 + agent::kDwarfFramePointer) {
      return std::nullopt;
    }
    return (expression[1] ^ 0x40) - 0x40;  // A signed LEB128 of one byte.
  }

  void Set(int64_t number, Saved saved) {
    if (number == pc_register_) row_.pc = saved;
    if (number == agent::kDwarfFramePointer) row_.fp = saved;
  }

  void Restore(int64_t number) { Set(number, number == pc_register_ ? initial_.pc : initial_.fp); }

  void SetCfaRegister(int64_t number) {
    row_.cfa_register = number;
    row_.is_cfa_stored = false;
  }

  // Returns false at an instruction that is not supported.
  bool Execute(CfiReader& in) {
    while (!in.empty() && location_ < return_address_) {
      const auto byte = in.Fixed<uint8_t>();
      const int operand = byte & 0x3f;  // Three instructions have an operand in their first byte.
      switch (const int code = byte == operand ? byte : byte - operand) {
        case DW_CFA_nop:
          break;
        case DW_CFA_GNU_args_size:
          in.Unsigned();
          break;
        case DW_CFA_advance_loc:
          location_ += operand * code_alignment_;
          break;
        case DW_CFA_advance_loc1:
          location_ += in.Fixed<uint8_t>() * code_alignment_;
          break;
        case DW_CFA_advance_loc2:
          location_ += in.Fixed<uint16_t>() * code_alignment_;
          break;
        case DW_CFA_advance_loc4:
          location_ += in.Fixed<uint32_t>() * code_alignment_;
          break;
        case DW_CFA_def_cfa:
          SetCfaRegister(in.Unsigned());
          [[fallthrough]];
        case DW_CFA_def_cfa_offset:
          row_.cfa_offset = in.Unsigned();
          break;
        case DW_CFA_def_cfa_register:
          SetCfaRegister(in.Unsigned());
          break;
        case DW_CFA_def_cfa_expression: {
          constexpr char kDereference[] = {DW_OP_deref, 0};
          const std::optional<int64_t> offset = FramePointerOffset(in.Block(), kDereference);
          if (!offset) return false;
          row_ = {agent::kDwarfFramePointer, *offset, true, row_.pc, row_.fp};
          break;
        }
        case DW_CFA_offset:
          Set(operand, {Saved::kAtCfa, in.Unsigned() * data_alignment_});
          break;
        case DW_CFA_offset_extended:
        case DW_CFA_offset_extended_sf: {
          const int64_t number = in.Unsigned();
          const int64_t offset = code == DW_CFA_offset_extended ? in.Unsigned() : in.Signed();
          Set(number, {Saved::kAtCfa, offset * data_alignment_});
          break;
        }
        case DW_CFA_expression: {
          const int64_t number = in.Unsigned();
          const bool is_at_fp = FramePointerOffset(in.Block(), "") == 0;
          Set(number, {is_at_fp ? Saved::kAtFramePointer : Saved::kElsewhere});
          break;
        }
        case DW_CFA_register:
          Set(in.Unsigned(), {Saved::kElsewhere});
          in.Unsigned();
          break;
        case DW_CFA_undefined:
          Set(in.Unsigned(), {Saved::kUndefined});
          break;
        case DW_CFA_same_value:
          Set(in.Unsigned(), {Saved::kUnchanged});
          break;
        case DW_CFA_restore:
          Restore(operand);
          break;
        case DW_CFA_restore_extended:
          Restore(in.Unsigned());
          break;
        case DW_CFA_remember_state:
          if (remembered_size_ == std::size(remembered_)) return false;
          remembered_[remembered_size_++] = row_;
          break;
        case DW_CFA_restore_state:
          if (remembered_size_ == 0) return false;
          row_ = remembered_[--remembered_size_];
          break;
        default:
          return false;
      }
    }
    return true;
  }

  UnwindRule Result() const {
    using enum UnwindRule::Kind;
    const auto& [cfa_register, cfa_offset, is_cfa_stored, pc, fp] = row_;
    if (pc.place == Saved::kUndefined) return {kOutermost};
    UnwindRule rule{kUnsupported, static_cast<int32_t>(cfa_offset), static_cast<int16_t>(pc.offset),
                    static_cast<int16_t>(fp.offset)};
    const bool fits =
        rule.cfa_offset == cfa_offset && rule.pc_offset == pc.offset && rule.fp_offset == fp.offset;
    if (!fits || pc.place != Saved::kAtCfa) return rule;
    if (is_cfa_stored) {
      if (fp.place == Saved::kAtFramePointer) rule.kind = kRealigned;
    } else if (fp.place == Saved::kUnchanged || (fp.place == Saved::kAtCfa && fp.offset != 0)) {
      if (cfa_register == agent::Registers::kStackPointer) rule.kind = kStackPointer;
      if (cfa_register == agent::kDwarfFramePointer) rule.kind = kFramePointer;
    }
    return rule;
  }

  uintptr_t location_;
  const uintptr_t return_address_;
  int64_t code_alignment_ = 0, data_alignment_ = 0, pc_register_ = 0;
  Row row_{}, initial_{};
  Row remembered_[2];
  size_t remembered_size_ = 0;
};

}  // namespace

UnwindRule ReadUnwindRule(uintptr_t return_address) {
  FdeBases bases{};
  if (const char* fde = FindFde(return_address - 1, &bases)) {
    return CfiInterpreter(bases.function, return_address).Run(fde);
  }
  // The stack of a fiber ends in code that has no FDE.
  if (agent::IsSignalTrampoline(return_address)) return {};
  return {UnwindRule::kOutermost};
}

}  // namespace treefall::cpp
