treefall_test(cpp_agent_test FOLDERS .
              LIBRARIES treefall::agent)
