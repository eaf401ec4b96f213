# Agents link this into users' programs, so it links neither protobuf nor Abseil. A header that uses
# Abseil has no .cc file, and its user links Abseil.
treefall_library(treefall_common messages)
treefall_unit(treefall_common .)
