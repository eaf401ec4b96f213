treefall_test(agent_test FOLDERS .
              LIBRARIES treefall_agent_core treefall_courier)
