#include "agent/core/build_id.h"

#include <elf.h>

namespace treefall::agent {

std::string_view BuildIdFromNotes(std::string_view notes, uint64_t alignment) {
  const uint64_t step = alignment == 8 ? 8 : 4;
  const auto aligned = [&](uint64_t at) { return (at + step - 1) / step * step; };
  Elf64_Nhdr note;
  for (uint64_t at = 0; at + sizeof note <= notes.size();) {
    notes.copy(reinterpret_cast<char*>(&note), sizeof note, at);
    const uint64_t content = aligned(at + sizeof note + note.n_namesz);
    if (content + note.n_descsz > notes.size()) break;
    if (note.n_type == NT_GNU_BUILD_ID && notes.substr(at + sizeof note).starts_with("GNU")) {
      return notes.substr(content, note.n_descsz);
    }
    at = aligned(content + note.n_descsz);
  }
  return "";
}

}  // namespace treefall::agent
