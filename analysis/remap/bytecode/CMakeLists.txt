add_library(treefall_bytecode STATIC
  control_flow.cc evaluation_order.cc instruction_token.cc pairing.cc)
target_link_libraries(treefall_bytecode PUBLIC treefall_proto PRIVATE treefall_lines treefall_syntax)
