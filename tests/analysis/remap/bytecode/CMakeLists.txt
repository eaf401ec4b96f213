treefall_test(bytecode_test
  SOURCES evaluation_order_test.cc instruction_token_test.cc pairing_test.cc
  LIBRARIES treefall_bytecode treefall_syntax)
