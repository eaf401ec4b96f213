# Embeds the dashboard's files in the binary, with the assembler's .incbin directive.
file(GLOB files CONFIGURE_DEPENDS *.css *.html *.js *.svg)
set(blobs "")
set(rows "")
foreach(path IN LISTS files)
  get_filename_component(name ${path} NAME)
  string(MAKE_C_IDENTIFIER "asset_${name}" symbol)
  file(SHA256 ${path} hash)
  file(SIZE ${path} size)
  # The hash is part of the generated text, so that a compiler cache notices a changed file.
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
