find_program(GRPC_CPP_PLUGIN grpc_cpp_plugin REQUIRED)

set(services admin ingest locate query upload)
set(files code issue report tree ${services})

list(TRANSFORM files REPLACE ".+" "${CMAKE_CURRENT_SOURCE_DIR}/treefall/v1/\\0.proto"
     OUTPUT_VARIABLE inputs)
foreach(name IN LISTS files)
  set(stem ${CMAKE_CURRENT_BINARY_DIR}/treefall/v1/${name})
  list(APPEND message_files ${stem}.pb.cc ${stem}.pb.h)
  set(outputs ${stem}.pb.cc ${stem}.pb.h)
  set(grpc_flags)
  if(name IN_LIST services)
    list(APPEND service_files ${stem}.grpc.pb.cc ${stem}.grpc.pb.h)
    list(APPEND outputs ${stem}.grpc.pb.cc ${stem}.grpc.pb.h)
    set(grpc_flags --grpc_out=. --plugin=protoc-gen-grpc=${GRPC_CPP_PLUGIN})
  endif()
  add_custom_command(
    OUTPUT ${outputs}
    COMMAND protobuf::protoc -I${CMAKE_CURRENT_SOURCE_DIR} --cpp_out=. ${grpc_flags}
            treefall/v1/${name}.proto
    DEPENDS ${inputs}
    COMMENT "Generating treefall/v1/${name}")
endforeach()

# The messages alone, for code that has no use for gRPC's headers.
add_library(treefall_proto STATIC ${message_files})
target_include_directories(treefall_proto SYSTEM PUBLIC ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(treefall_proto PUBLIC protobuf::libprotobuf)

add_library(treefall_grpc STATIC ${service_files})
target_link_libraries(treefall_grpc PUBLIC treefall_proto PkgConfig::grpc)
