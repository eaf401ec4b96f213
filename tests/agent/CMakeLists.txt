treefall_test(spool_test SOURCES spool_test.cc LIBRARIES treefall_spool)
treefall_test(agent_core_test
  SOURCES encoder_test.cc secrets_test.cc
  LIBRARIES treefall_agent_core treefall_proto)
treefall_test(courier_test SOURCES sender_test.cc LIBRARIES treefall_courier)
treefall_test(exception_group_test SOURCES exception_group_test.cc LIBRARIES treefall::agent)
