add_library(treefall_agent_core STATIC
  build_id.cc code.cc courier_link.cc draft.cc encoder.cc launch.cc lookout.cc outbox.cc owners.cc
  reporter.cc run_mark.cc secret_names.cc secret_shapes.cc secret_values.cc settings.cc source_masking.cc
  source_tokens.cc)
target_link_libraries(treefall_agent_core PUBLIC treefall_crash treefall_spool)
# launch.cc has code that must not enter the dynamic linker.
target_link_options(treefall_agent_core INTERFACE LINKER:-z,now)
