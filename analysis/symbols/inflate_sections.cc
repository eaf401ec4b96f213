#include "analysis/symbols/inflate_sections.h"

#include <gelf.h>
#include <libdeflate.h>

namespace treefall {
namespace {

// Deflate can do no better, so a size beyond it is a lie.
constexpr size_t kBestRatio = 1032;

}  // namespace

std::vector<std::unique_ptr<char[]>> InflateSections(const ElfFile& file) {
  GElf_Shdr header;
  for (const char* name : {".debug_loc", ".debug_loclists", ".debug_macro", ".debug_macinfo",
                           ".debug_frame", ".debug_pubnames"}) {
    if (Elf_Scn* section = file.Section(name); gelf_getshdr(section, &header) != nullptr) {
      header.sh_type = SHT_NOBITS;
      gelf_update_shdr(section, &header);
    }
  }
  const std::unique_ptr<libdeflate_decompressor, void (*)(libdeflate_decompressor*)> inflater(
      libdeflate_alloc_decompressor(), libdeflate_free_decompressor);
  const size_t prefix = gelf_fsize(file.get(), ELF_T_CHDR, 1, EV_CURRENT);
  std::vector<std::unique_ptr<char[]>> buffers;
  for (Elf_Scn* section = elf_nextscn(file.get(), nullptr); inflater && section != nullptr;
       section = elf_nextscn(file.get(), section)) {
    GElf_Chdr packing;
    if (gelf_getchdr(section, &packing) == nullptr || packing.ch_type != ELFCOMPRESS_ZLIB) continue;
    Elf_Data* data = elf_getdata(section, nullptr);
    if (packing.ch_size / kBestRatio > data->d_size) continue;
    std::unique_ptr<char[]> buffer(new (std::nothrow) char[packing.ch_size]);
    if (!buffer || libdeflate_zlib_decompress(
                       inflater.get(), static_cast<const char*>(data->d_buf) + prefix,
                       data->d_size - prefix, buffer.get(), packing.ch_size, nullptr) != 0) {
      continue;
    }
    data->d_buf = buffers.emplace_back(std::move(buffer)).get();
    data->d_size = packing.ch_size;
    data->d_type = ELF_T_BYTE;
    gelf_getshdr(section, &header);
    header.sh_flags &= ~SHF_COMPRESSED;
    header.sh_size = packing.ch_size;
    gelf_update_shdr(section, &header);
  }
  return buffers;
}

}  // namespace treefall
