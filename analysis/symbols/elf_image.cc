#include "analysis/symbols/elf_image.h"

#include "analysis/symbols/plain_bytes.h"

namespace treefall {

std::string EmptyElfImage(uint16_t machine) {
  const Elf64_Ehdr header{
      .e_ident = {ELFMAG0, ELFMAG1, ELFMAG2, ELFMAG3, ELFCLASS64, ELFDATA2LSB, EV_CURRENT},
      .e_type = ET_DYN,
      .e_machine = machine,
      .e_version = EV_CURRENT,
      .e_ehsize = sizeof(Elf64_Ehdr)};
  return std::string(BytesOfPlain(header));
}

std::string WithSections(std::string image, std::vector<NewSection> sections) {
  const auto append = [&](std::string_view bytes) {
    const size_t offset = (image.size() + 7) / 8 * 8;
    image.resize(offset);
    image.append(bytes);
    return offset;
  };
  std::string& names = sections.emplace_back(NewSection{".shstrtab", {'\0'}, SHT_STRTAB}).bytes;
  std::string table(sizeof(Elf64_Shdr), '\0');
  uint16_t count = 1;
  for (const NewSection& section : sections) {
    Elf64_Shdr header{.sh_name = static_cast<uint32_t>(names.size()), .sh_type = section.type};
    names.append(section.name).push_back('\0');
    header.sh_offset = append(section.bytes);
    header.sh_size = section.bytes.size();
    ++count;
    if (section.type == SHT_DYNSYM) header.sh_link = count, header.sh_entsize = sizeof(Elf64_Sym);
    table.append(BytesOfPlain(header));
  }
  Elf64_Ehdr header = PlainAt<Elf64_Ehdr>(image, 0).value_or(Elf64_Ehdr{});
  header.e_shoff = append(table);
  header.e_shentsize = sizeof(Elf64_Shdr);
  header.e_shnum = count;
  header.e_shstrndx = count - 1;
  return image.replace(0, sizeof header, BytesOfPlain(header));
}

}  // namespace treefall
