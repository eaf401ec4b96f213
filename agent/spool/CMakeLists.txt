treefall_library(treefall_spool .)
