# The assembler puts each file into the binary as it is.
file(GLOB files CONFIGURE_DEPENDS *.css *.html *.js *.svg)
set(blobs "")
set(rows "")
foreach(path IN LISTS files)
  get_filename_component(name ${path} NAME)
  string(MAKE_C_IDENTIFIER "asset_${name}" symbol)
  file(SHA256 ${path} hash)
  file(SIZE ${path} size)
  # With the hash in the text, a compiler cache sees that the file has changed.
  string(APPEND blobs "asm(\".pushsection .rodata; ${symbol}: .incbin \\\"${path}\\\"; .popsection"
         " # ${hash}\");\nextern \"C\" [[gnu::visibility(\"hidden\")]] const char ${symbol}[];\n")
  string(APPEND rows "{\"${name}\", {${symbol}, ${size}}},\n")
endforeach()
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${files})
file(CONFIGURE OUTPUT assets.cc @ONLY CONTENT [[
#include "daemon/web/assets.h"
@blobs@
std::span<const treefall::Asset> treefall::Assets() {
  static constexpr Asset kAssets[] = {@rows@};
  return kAssets;
}
]])
add_library(treefall_web STATIC ${CMAKE_CURRENT_BINARY_DIR}/assets.cc)
