pkg_check_modules(utf8proc REQUIRED IMPORTED_TARGET libutf8proc)

add_library(treefall_syntax STATIC expression_parser.cc python_literals.cc python_parser.cc
            python_tokens.cc)
target_link_libraries(treefall_syntax PRIVATE treefall_text absl::strings PkgConfig::utf8proc)
