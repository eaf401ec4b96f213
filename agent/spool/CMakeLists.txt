add_library(treefall_spool STATIC
  await.cc control.cc format.cc place.cc segment_reader.cc segment_writer.cc system.cc)
