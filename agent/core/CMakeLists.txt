treefall_library(treefall_agent_core .)
target_link_libraries(treefall_agent_core PUBLIC treefall_common treefall_crash treefall_spool)
# Symbols are bound at load time, because code in launch.cc must not enter the dynamic linker.
target_link_options(treefall_agent_core INTERFACE LINKER:-z,now)
