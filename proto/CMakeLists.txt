# proto_library(TARGET FOLDER NAME...) makes a library of the messages in FOLDER/NAME.proto.
function(proto_library target folder)
  list(TRANSFORM ARGN REPLACE ".+" "${CMAKE_CURRENT_SOURCE_DIR}/${folder}/\\0.proto"
       OUTPUT_VARIABLE inputs)
  add_library(${target} STATIC)
  foreach(name IN LISTS ARGN)
    set(stem ${CMAKE_CURRENT_BINARY_DIR}/${folder}/${name})
    add_custom_command(
      OUTPUT ${stem}.pb.cc ${stem}.pb.h
      COMMAND protobuf::protoc -I${CMAKE_CURRENT_SOURCE_DIR} --cpp_out=. ${folder}/${name}.proto
      DEPENDS ${inputs}
      COMMENT "Generating ${folder}/${name}")
    target_sources(${target} PRIVATE ${stem}.pb.cc ${stem}.pb.h)
  endforeach()
  # Generated files define the same static names, so they cannot share a unit.
  set_target_properties(${target} PROPERTIES UNITY_BUILD OFF)
  target_include_directories(${target} SYSTEM PUBLIC ${CMAKE_CURRENT_BINARY_DIR})
  target_link_libraries(${target} PUBLIC protobuf::libprotobuf)
endfunction()

proto_library(treefall_proto treefall/v1
              admin code download error ingest issue locate query report tree upload)
proto_library(treefall_otlp otlp export)
proto_library(treefall_reflection reflection reflection)

# The generated client of IngestService, which only a benchmark uses. The product calls and serves
# gRPC through the generic API.
set(stub ${CMAKE_CURRENT_BINARY_DIR}/treefall/v1/ingest.grpc.pb)
add_custom_command(
  OUTPUT ${stub}.cc ${stub}.h
  COMMAND protobuf::protoc -I${CMAKE_CURRENT_SOURCE_DIR} --grpc_out=.
          --plugin=protoc-gen-grpc=${GRPC_CPP_PLUGIN} treefall/v1/ingest.proto
  DEPENDS treefall/v1/ingest.proto)
add_library(treefall_proto_stubs STATIC EXCLUDE_FROM_ALL ${stub}.cc)
target_link_libraries(treefall_proto_stubs PUBLIC treefall_proto PkgConfig::grpc)
